"""Which devices there are, which one a name means, and whether it can do what is asked."""

from dataclasses import dataclass

from streamflow.errors import InputError
from streamflow.io.devices.host import Host, Refusal

_COMMON_RATES = (8000, 16000, 22050, 32000, 44100, 48000, 88200, 96000, 176400, 192000)
_INSTALL = "On Debian or Ubuntu, install it with: sudo apt-get install libportaudio2"
NO_DEVICES = "Is one plugged in, and is the sound server running?"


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

    def channels(self, plays: bool) -> int:
        return self.outputs if plays else self.inputs


def _side(plays: bool) -> str:
    return "output" if plays else "input"


def _listed(devices: list[Device]) -> str:
    return ", ".join(f"'{device.name}' (number {device.number})" for device in devices)


class Catalogue:
    """The devices that one host sees."""

    def __init__(self, host: Host) -> None:
        self._host = host
        try:
            self.devices = [Device(**entry) for entry in host.ask("devices")]
        except Refusal as error:
            raise InputError(f"audio devices need PortAudio, which cannot be loaded ({error}). {_INSTALL}") from None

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
            raise InputError(f"'{other[0].name}' has no {side}s, or another program is holding them. {choices}")
        if not found:
            what = f"default {side} device" if name is None else f"audio device '{name}'"
            raise InputError(f"there is no {what}. {choices}")
        found = [device for device in found if beside and device.system == beside.system] or found
        if len({device.name for device in found}) > 1:
            raise InputError(f"'{name}' could mean {_listed(found)}. Give more of the name, or the number")
        return found[0]

    def rates(self, device: Device, plays: bool, channels: int, wanted: float) -> list[float]:
        """`wanted` alone if the device takes it; else the usual rates that it takes, its own first."""
        if channels > device.channels(plays):
            has = f"{device.channels(plays)} {_side(plays)} channel(s)"
            raise InputError(f"'{device.name}' has {has}, so there is no channel {channels}")
        asked = {"number": device.number, "plays": plays, "channels": channels}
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
    partly = [device for device in devices if name.lower() in device.name.lower()]
    return [device for device in partly if device.name.lower() == name.lower()] or partly
