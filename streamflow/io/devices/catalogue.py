"""Which devices there are, which one a name means, and whether it can do what is asked."""

import os
import re
from dataclasses import dataclass, replace

from streamflow.errors import InputError
from streamflow.io.devices.advice import how_to_install
from streamflow.io.devices.host import Host, Refusal

NO_DEVICES = "Is one plugged in, and is the sound server running?"
_DEFAULT_NAMES = ("default", "pulse", "pipewire")  # ALSA's, for whatever the sound server's default is
_COMMON_RATES = (8000, 16000, 22050, 32000, 44100, 48000, 88200, 96000, 176400, 192000)
_MME_NAME_LENGTH = 31
_CARD_NUMBER = re.compile(r"(?<=\(hw:)\d+")  # which changes when a device is plugged in again


@dataclass(frozen=True)
class Device:
    number: int
    name: str
    system: str
    inputs: int
    outputs: int
    rate: float
    default_input: bool
    default_output: bool
    endpoint: str | None = None
    """On a sound server: its own name for the sink or the source."""
    monitor_of: str | None = None
    """The sink whose sound this source gives."""
    least_latency_s: float = 0.0
    """The latency that the server has fixed for it, if any."""

    def channels(self, plays: bool) -> int:
        return self.outputs if plays else self.inputs

    @property
    def is_endpoint(self) -> bool:
        """Whether it is one sink or source of a server, and not a name that follows the server's default."""
        return self.endpoint is not None and self.system != "ALSA"


def _side(plays: bool) -> str:
    return "output" if plays else "input"


def _listed(devices: list[Device]) -> str:
    return ", ".join(f"'{device.name}' (number {device.number})" for device in devices)


class Catalogue:
    """The devices that one host sees: PortAudio's, and after them the sinks and sources of the sound server."""

    def __init__(self, host: Host) -> None:
        self._host = host
        try:
            self.devices = [Device(**entry) for entry in host.ask("devices")]
        except Refusal as error:
            message = f"audio devices need PortAudio, which cannot be loaded ({error})"
            raise InputError(f"{message}. {how_to_install('PortAudio')}") from None
        numbered = enumerate(host.ask("endpoints"), len(self.devices))
        self.endpoints = [Device(number, **entry) for number, entry in numbered]
        self.devices += self.endpoints

    def find(self, name: str | None, plays: bool, beside: Device | None = None) -> Device:
        """By number, by name, or by a part of the name that only one has. None is the system's default.

        A device that shares a stream with the one `beside` it is looked for in the same sound system first.
        """
        side, able = _side(plays), [device for device in self.devices if device.channels(plays)]
        choices = f"With {side}s there are: {_listed(able)}" if able else f"No device has {side}s. {NO_DEVICES}"
        found = _named(name, plays, able)
        exactly = [device for device in self.devices if name and device.name.lower() == name.lower()]
        if other := (exactly if not set(exactly) & set(able) else []) or (
            [] if found else _named(name, plays, self.devices)
        ):
            advice = "Name the microphone with --microphone-device. " if beside and not plays else ""
            raise InputError(f"'{other[0].name}' has no {side}s, or another program is holding them. {advice}{choices}")
        if not found:
            what = f"default {side} device" if name is None else f"audio device '{name}'"
            raise InputError(f"there is no {what}. {choices}")
        found = found[:1] if name is None else _preferred(found, beside)
        if len({device.endpoint or _full_name(device, found) for device in found}) > 1:
            raise InputError(f"'{name}' could mean {_listed(found)}. Give more of the name, or the number")
        return self._resolved(found[0], plays)

    def _resolved(self, device: Device, plays: bool) -> Device:
        """A name for the server's default, with the sink or source that it means just now."""
        if device.system != "ALSA" or device.name not in _DEFAULT_NAMES:
            return device
        wish = os.environ.get("PULSE_SINK" if plays else "PULSE_SOURCE")
        real = next((one for one in self.endpoints if one.endpoint == wish), None) or self.server_default(plays)
        if real is None:
            return device
        known = {key: getattr(real, key) for key in ("rate", "endpoint", "monitor_of", "least_latency_s")}
        return replace(device, **known)

    def server_default(self, plays: bool) -> Device | None:
        return next(iter(_named(None, plays, self.endpoints)), None)

    def endpoint(self, name: str | None, plays: bool) -> Device:
        """A sink or source of the server itself, also for a name that means its default."""
        device = self.find(name, plays) if name else self.server_default(plays) or self.find(None, plays)
        able = [one for one in self.endpoints if one.channels(plays)]
        for one in able:
            if one.endpoint == device.endpoint:
                return one
        raise InputError(f"'{device.name}' is not on the sound server, whose {_side(plays)}s are: {_listed(able)}")

    def again(self, device: Device, plays: bool, earlier: "Catalogue") -> Device:
        """The device that an earlier catalogue had. Numbers, and defaults, may mean other devices by now."""
        if device.is_endpoint:
            found = [one for one in self.endpoints if one.endpoint == device.endpoint and one.channels(plays)]
        else:
            twins, found = (_alike(device, plays, catalogue.devices) for catalogue in (earlier, self))
            if len(found) == len(twins):
                found = [one for one, twin in zip(found, twins, strict=True) if twin.number == device.number]
            else:  # one of a kind has gone or come, so only a whole name that was unique tells which this is
                is_unique = sum(twin.name == device.name for twin in twins) == 1
                found = [one for one in found if one.name == device.name and is_unique]
        if len(found) != 1:
            raise InputError(f"there is no audio device '{device.name}'")
        return self._resolved(found[0], plays)

    def portaudio_number(self, device: Device) -> int:
        """A server's sinks and sources are all reached through ALSA's `pulse` plugin."""
        if not device.is_endpoint:
            return device.number
        for one in self.devices:
            if (one.name, one.system) == ("pulse", "ALSA"):
                return one.number
        plugin = "ALSA's pulse plugin"
        raise InputError(f"'{device.name}' is reached through {plugin}, which is missing. {how_to_install(plugin)}")

    def rates(self, device: Device, plays: bool, channels: int, wanted: float) -> list[float]:
        """`wanted` alone if the device takes it; else the usual rates that it takes, its own first."""
        if channels > device.channels(plays):
            has = f"{device.channels(plays)} {_side(plays)} channel(s)"
            raise InputError(f"'{device.name}' has {has}, so there is no channel {channels}")
        asked = {"number": self.portaudio_number(device), "plays": plays, "channels": channels}
        if device.is_endpoint:  # a server resamples, and a trial would make and drop a stream on it
            return [wanted]
        others = list(dict.fromkeys([device.rate, *_COMMON_RATES]))
        return list(self._host.ask("rates", **asked, rates=[wanted]) or self._host.ask("rates", **asked, rates=others))

    def check(self, device: Device, plays: bool, channels: int, rate: float) -> None:
        rates = self.rates(device, plays, channels, rate)
        if not rates:
            what = f"{channels} {_side(plays)} channel(s) at any usual rate"
            raise InputError(f"'{device.name}' does not open with {what}. Is another program holding it?")
        if rate not in rates:
            offered = ", ".join(f"{one:g}" for one in sorted(rates))
            advice = "Set the 'rate' of the graph's sources"
            raise InputError(f"'{device.name}' does not run at {rate:g} Hz, but at {offered} Hz. {advice}")


def _named(name: str | None, plays: bool, devices: list[Device]) -> list[Device]:
    if name is None:
        return [device for device in devices if (device.default_output if plays else device.default_input)]
    if name.isdecimal():
        return [device for device in devices if str(device.number) == name]
    wish = name.lower()
    exactly = [device for device in devices if device.endpoint == name or device.name.lower() == wish]
    if exactly and not any(map(_is_cut, exactly)):
        return exactly
    # A monitor bears the name of its sink, and must not be taken for a microphone in that loudspeaker.
    return [one for one in devices if wish in one.name.lower() and (one.monitor_of is None or "monitor" in wish)]


def _is_cut(device: Device) -> bool:
    return device.system == "MME" and len(device.name) == _MME_NAME_LENGTH


def _full_name(device: Device, others: list[Device]) -> str:
    longer = [one.name for one in others if _is_cut(device) and one.name.startswith(device.name)]
    return max(longer, key=len, default=device.name)


def _preferred(found: list[Device], beside: Device | None) -> list[Device]:
    """One device appears under several systems. A sound server shares it, and WASAPI is the quickest on Windows."""
    return (
        [device for device in found if beside and device.system == beside.system]
        or [device for device in found if device.is_endpoint]
        or [device for device in found if "WASAPI" in device.system]
        or found
    )


def _alike(device: Device, plays: bool, devices: list[Device]) -> list[Device]:
    kind = device.system, _CARD_NUMBER.sub("", device.name)
    return [one for one in devices if one.channels(plays) and (one.system, _CARD_NUMBER.sub("", one.name)) == kind]
