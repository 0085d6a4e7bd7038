"""Node `noise`."""

from collections.abc import Mapping
from typing import Any

import numpy as np
from pydantic import Field

from streamflow.arrays import Array
from streamflow.stages.contract import MAX_CHANNELS, MAX_RATE, MAX_SECONDS, Context, Format, Params, Stage


class NoiseParams(Params):
    rate: float = Field(48000, gt=0, le=MAX_RATE)
    """Frames a second."""
    seconds: float | None = Field(None, ge=0, le=MAX_SECONDS)
    """The length. Left out, the noise lasts as long as the sources that it meets, or until the run is stopped."""
    channels: int = Field(1, ge=1, le=MAX_CHANNELS)
    """How many independent channels."""
    level_db: float = Field(-20, ge=-300, le=60)
    """The RMS level against full scale."""
    seed: int = Field(0, ge=0)
    """Equal seeds give equal noise."""


class Noise(Stage[NoiseParams]):
    """White Gaussian noise."""

    Params = NoiseParams

    def plan(self, inputs: list[Format]) -> Format:
        seconds = self.params.seconds
        self.endless = seconds is None
        self._left = None if seconds is None else round(seconds * self.params.rate)
        return Format(self.params.rate, self.params.channels, self._left)

    def prepare(self, context: Context) -> None:
        self._random = np.random.default_rng(self.params.seed)

    def read(self, frames: int) -> Array | None:
        if self._left is not None:
            frames = min(frames, self._left)
            self._left -= frames
        level = 10 ** (self.params.level_db / 20)
        return level * self._random.standard_normal((frames, self.params.channels)) if frames else None

    def get_state(self) -> dict[str, Any]:
        return {"left": self._left, "random": self._random.bit_generator.state}

    def set_state(self, state: Mapping[str, Any]) -> None:
        self._left, self._random.bit_generator.state = state["left"], state["random"]
