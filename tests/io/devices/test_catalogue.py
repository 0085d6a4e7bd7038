"""Made-up device lists, modelled on PortAudio's source. No Windows or macOS machine has run these."""

import mmap
import platform
import sys

import pytest

from streamflow.errors import InputError
from streamflow.io.devices import advice, memory
from streamflow.io.devices.catalogue import Catalogue

LONG = "Speakers (Realtek High Definition Audio)"
WINDOWS = [
    (LONG[:31], "MME", 0, 2),
    ("Microphone (USB Audio)", "MME", 1, 0),
    (LONG, "Windows DirectSound", 0, 2),
    ("Microphone (USB Audio)", "Windows DirectSound", 1, 0),
    (LONG, "Windows WASAPI", 0, 2),
    ("Microphone (USB Audio)", "Windows WASAPI", 1, 0),
]


class MadeUpHost:
    def __init__(self, devices, endpoints):
        common = {"rate": 48000.0, "default_input": False, "default_output": False}
        keys = "name", "system", "inputs", "outputs"
        self.answers = {
            "devices": [common | dict(zip(keys, row, strict=True), number=k) for k, row in enumerate(devices)],
            "endpoints": [common | {"system": "PipeWire", "inputs": 0, "outputs": 0} | one for one in endpoints],
        }

    def ask(self, action):
        return self.answers[action]


def catalogue(devices, *endpoints):
    return Catalogue(MadeUpHost(devices, endpoints))


def cards(*names):
    return catalogue([(name, "ALSA", 2, 2) for name in names])


@pytest.mark.parametrize("name", ["Speakers", LONG[:31], LONG])
def test_a_windows_device_is_one_device_and_is_taken_from_wasapi(name):
    assert catalogue(WINDOWS).find(name, True).number == 4
    assert catalogue(WINDOWS[:4]).find(name, True).number in (0, 2)


def test_a_microphone_is_taken_from_the_system_of_its_loudspeaker():
    windows = catalogue(WINDOWS)
    assert windows.find("Microphone", False, windows.find("0", True)).system == "MME"


def test_two_devices_with_one_name_in_part_are_still_ambiguous():
    with pytest.raises(InputError, match="could mean"):
        catalogue([*WINDOWS, ("Speakers (USB Audio)", "Windows WASAPI", 0, 2)]).find("Speakers", True)


def test_an_output_alone_points_to_the_microphone_flag():
    windows = catalogue(WINDOWS)
    with pytest.raises(InputError, match=r"has no inputs.*--microphone-device"):
        windows.find("Speakers", False, windows.find("Speakers", True))


def test_a_device_chosen_by_number_is_the_same_one_when_it_is_back():
    before = catalogue(WINDOWS)
    assert catalogue(WINDOWS[::-1]).again(before.find("2", True), True, before).system == "Windows DirectSound"
    before = cards("HDA (hw:0,0)", "USB (hw:1,0)")
    assert cards("USB (hw:2,0)", "HDA (hw:0,0)").again(before.find("1", True), True, before).name == "USB (hw:2,0)"


@pytest.mark.parametrize("names", [("USB (hw:1,0)", "USB (hw:2,0)"), ("USB", "USB")])
def test_its_twin_is_not_taken_in_its_place(names):
    before = cards(*names)
    chosen = before.find("1", True)
    assert cards("HDA", *names).again(chosen, True, before).number == 2
    with pytest.raises(InputError, match="no audio device"):
        cards(names[0]).again(chosen, True, before)


SINK = {"name": "USB Speaker", "endpoint": "usb", "outputs": 2, "default_output": True}
MONITOR = {"name": "Monitor of USB Speaker", "endpoint": "usb.monitor", "inputs": 2, "monitor_of": "usb"}


def test_a_sink_is_preferred_to_its_card_and_its_monitor_is_no_microphone():
    desktop = catalogue([("USB Speaker: (hw:1,0)", "ALSA", 0, 2), ("pulse", "ALSA", 32, 32)], SINK, MONITOR)
    assert [desktop.find(name, True).endpoint for name in ("speaker", "usb", "pulse", "2")] == ["usb"] * 4
    assert desktop.portaudio_number(desktop.find("speaker", True)) == 1
    assert desktop.find("monitor", False).monitor_of == "usb"
    with pytest.raises(InputError, match="has no inputs"):
        desktop.find("Speaker", False)


def test_a_missing_plugin_is_named():
    desktop = catalogue([], SINK)
    with pytest.raises(InputError, match="pulse plugin, which is missing"):
        desktop.portaudio_number(desktop.find("usb", True))


@pytest.mark.parametrize(
    ("system", "release", "words"),
    [
        ("linux", {"ID": "ubuntu", "ID_LIKE": "debian"}, "apt-get install libportaudio2"),
        ("linux", {"ID": "fedora"}, "dnf install portaudio"),
        ("linux", {"ID": "nixos"}, "package manager"),
        ("darwin", {}, "pip install"),
        ("win32", {}, "pip install"),
    ],
)
def test_advice_on_installing_suits_the_system(monkeypatch, system, release, words):
    monkeypatch.setattr(sys, "platform", system)
    monkeypatch.setattr(platform, "freedesktop_os_release", lambda: release)
    assert words in advice.how_to_install("PortAudio")


@pytest.mark.parametrize(("system", "words"), [("darwin", "BlackHole"), ("win32", "VB-CABLE"), ("linux", "PipeWire")])
def test_without_a_sound_server_the_virtual_device_is_named(monkeypatch, system, words):
    monkeypatch.setattr(sys, "platform", system)
    assert words in advice.without_sound_server()


def test_on_windows_the_rings_are_named_memory_with_no_file(monkeypatch):
    mapped = []
    monkeypatch.setattr(sys, "platform", "win32")
    monkeypatch.setattr(mmap, "mmap", lambda *place, tagname: mapped.append((*place, tagname)))
    with memory.offered(4096) as (name, _):
        memory.attached(name, 4096)
    assert mapped == [(-1, 4096, name)] * 2
