"""Node `sweep`."""

import numpy as np
from pydantic import Field

from streamflow.arrays import Array
from streamflow.stages.contract import MAX_CHANNELS, MAX_RATE, MAX_SECONDS, Format, ParamError, Params, Stage

_FADE_SHARE = 0.01


class SweepParams(Params):
    rate: float = Field(48000, gt=0, le=MAX_RATE)
    """Frames a second."""
    seconds: float = Field(5, gt=0, le=MAX_SECONDS)
    """How long the sweep takes."""
    silence_s: float = Field(0, ge=0, le=MAX_SECONDS)
    """Silence after it, for the channel to ring out in."""
    start_hz: float = Field(20, ge=1e-9)
    """The first frequency."""
    end_hz: float | None = Field(None, ge=1e-9)
    """The last frequency; by default 0.45 of the rate."""
    level_db: float = Field(-12, ge=-300, le=60)
    """The peak level against full scale."""
    channels: int = Field(1, ge=1, le=MAX_CHANNELS)
    """How many copies."""


class Sweep(Stage[SweepParams]):
    """An exponential sine sweep, faded in and out over a hundredth of its length."""

    Params = SweepParams
    state_names = ("position",)

    def plan(self, inputs: list[Format]) -> Format:
        params = self.params
        end = params.end_hz or 0.45 * params.rate
        for key, hz in (("start_hz", params.start_hz), ("end_hz", end)):
            if hz > params.rate / 2:
                raise ParamError(key, f"{hz:g} Hz is above half the rate", f"Use at most {params.rate / 2:g}.")
        self._growth = np.log(end / params.start_hz) / params.seconds
        self._frames, self.position = round((params.seconds + params.silence_s) * params.rate), 0
        return Format(params.rate, params.channels, self._frames)

    def read(self, frames: int) -> Array | None:
        params, growth = self.params, self._growth
        t = np.minimum(
            np.arange(self.position, min(self.position + frames, self._frames)) / params.rate, params.seconds
        )
        self.position += len(t)
        cycles = params.start_hz * (np.expm1(growth * t) / growth if growth else t)
        fade = np.minimum(np.minimum(t, params.seconds - t) / (_FADE_SHARE * params.seconds), 1)
        wave = 10 ** (params.level_db / 20) * fade * np.sin(2 * np.pi * cycles)
        return np.repeat(wave[:, None], params.channels, axis=1) if len(t) else None
