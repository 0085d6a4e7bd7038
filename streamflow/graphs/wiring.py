"""From the devices as the user named them to the channels and the rate of a live correction."""

import contextlib
from dataclasses import dataclass

from streamflow.errors import InputError
from streamflow.io.devices.advice import without_sound_server
from streamflow.io.devices.catalogue import Catalogue, Device
from streamflow.io.devices.host import Host
from streamflow.stages.contract import MAX_CHANNELS

Side = tuple[Device, bool, int]  # a device, whether it plays, and the channels to open


@dataclass(frozen=True)
class Rig:
    """The devices as the user named them. Channels are lists such as "1,2"."""

    device: str | None = None
    speakers: str | None = None
    microphones: str | None = None
    microphone_device: str | None = None
    from_device: str | None = None
    from_channels: str | None = None
    buffer_ms: float | None = None
    gain_db: float = 0
    retry: bool = False
    allow_feedback: bool = False
    system: bool = False
    no_microphone: bool = False


@dataclass(frozen=True)
class Wiring:
    rate: float
    player: str | None
    speakers: list[int]
    listener: str | None
    """None if the player records too."""
    microphones: list[int]
    program: list[int]
    """The programme's channels, in its files or on its device."""


def _numbers(text: str | None, flag: str) -> list[int] | None:
    if text is None:
        return None
    words = text.replace(",", " ").split()
    if not words or not all(word.isdecimal() and len(word) < 9 and 1 <= int(word) <= MAX_CHANNELS for word in words):
        raise InputError(f"{flag} {text}: give channel numbers from 1, such as 1,2")
    return [int(word) for word in words]


def _first(count: int) -> list[int]:
    return list(range(1, count + 1))


def _common_rate(catalogue: Catalogue, sides: list[Side], wanted: float) -> float:
    """`wanted` if all take it, else another that they share."""
    offers = [catalogue.rates(*side, wanted) for side in sides]
    for rate in dict.fromkeys([wanted, *(rate for offer in offers for rate in offer)]):
        if all(
            rate in offer or rate in catalogue.rates(*side, rate) for side, offer in zip(sides, offers, strict=True)
        ):
            return rate
    for side, offer in zip(sides, offers, strict=True):
        catalogue.check(*side, offer[0] if offer else wanted)
    rates = "; ".join(f"'{side[0].name}' runs at {offer[0]:g} Hz" for side, offer in zip(sides, offers, strict=True))
    raise InputError(f"the devices have no rate in common: {rates}")


def _microphone(catalogue: Catalogue, rig: Rig, player: Device) -> Device:
    if not rig.system:
        return catalogue.find(rig.microphone_device or rig.device, False, player)
    if rig.microphone_device:
        return catalogue.endpoint(rig.microphone_device, False)
    microphones = [one for one in catalogue.endpoints if one.inputs and not one.monitor_of]
    own = [one for one in microphones if rig.device and one.name == player.name]
    if found := own or [one for one in microphones if one.default_input]:
        return found[0]
    advice = "Name one with --microphone-device, or play a saved correction with --model FILE --no-microphone"
    raise InputError(f"the desktop has no default microphone. {advice}")


def wire(rig: Rig, song_channels: int | None, rate: float | None, usual_rate: float | None) -> Wiring:
    """Without a `rate`, a sound server's own is taken; on other devices, `usual_rate` if they have it."""
    speakers, microphones = _numbers(rig.speakers, "--speakers"), _numbers(rig.microphones, "--microphones") or [1]
    program, sides = _numbers(rig.from_channels, "--from-channels"), []
    with contextlib.closing(Host()) as host:
        catalogue = Catalogue(host)
        if rig.system and not catalogue.endpoints:
            raise InputError(without_sound_server())
        player = catalogue.endpoint(rig.device, True) if rig.system else catalogue.find(rig.device, True)
        listener = None if rig.no_microphone else _microphone(catalogue, rig, player)
        if song_channels:
            program = _first(song_channels)
        elif rig.system:
            program = _first(len(speakers) if speakers else min(2, player.outputs))
        else:
            source = catalogue.find(rig.from_device, False)
            program = program or _first(min(2, source.inputs))
            sides.append((source, False, max(program)))
        speakers = speakers or _first(min(max(len(program), 2), player.outputs))
        sides += [(player, True, max(speakers))] + ([(listener, False, max(microphones))] if listener else [])
        chosen = _common_rate(catalogue, sides, rate or (None if player.endpoint else usual_rate) or player.rate)
    if rate and chosen != rate:
        raise InputError(f"--rate {rate:g}: the devices do not run at that rate, but they do at {chosen:g} Hz")
    if len(program) != len(speakers) and 1 not in (len(program), len(speakers)):
        advice = "Name a loudspeaker for each with --speakers, or a single one to play their mix"
        raise InputError(f"the programme has {len(program)} channels, for {len(speakers)} loudspeakers. {advice}")
    if rig.system:  # by the server's own names, as the default is about to change
        return Wiring(chosen, player.endpoint, speakers, listener.endpoint if listener else None, microphones, program)
    return Wiring(chosen, rig.device, speakers, rig.microphone_device, microphones, program)
