"""Node `gain`."""

from collections.abc import Mapping
from typing import Any

import numpy as np
from pydantic import Field

from streamflow.arrays import Array
from streamflow.stages.contract import FilterParams, Format, Stage

MAX_GAIN_DB = 300
_RAMP_S = 0.05


class GainParams(FilterParams):
    gain_db: float = Field(0, ge=-MAX_GAIN_DB, le=MAX_GAIN_DB)
    """The gain, the same on every channel."""
    invert: bool = False
    """Turn the polarity over."""
    mute: bool = False
    """Give silence."""


class Gain(Stage[GainParams]):
    """Scales a signal. A change while it runs takes 50 ms, and lasts until a reloaded graph changes that same key."""

    Params = GainParams
    tunable = ("gain_db", "invert", "mute")

    def plan(self, inputs: list[Format]) -> Format:
        self._ramp = max(1, round(_RAMP_S * inputs[0].rate))
        self._changed: dict[str, Any] = {}
        self._factor, self._leaving, self._left = self._target(), 0.0, 0
        return inputs[0]

    def takes_interleaved(self) -> bool:
        return True

    def _target(self) -> float:
        now = dict(self.params) | self._changed
        return 0.0 if now["mute"] else (-1 if now["invert"] else 1) * 10 ** (now["gain_db"] / 20)

    def _glide(self) -> None:
        if self._target() != self._factor:
            self._leaving = self._factor + (self._leaving - self._factor) * self._left / self._ramp
            self._factor, self._left = self._target(), self._ramp

    def mute(self, muted: bool) -> None:
        self._changed["mute"] = muted
        self._glide()

    def set_gain_db(self, gain_db: float) -> None:
        self._changed["gain_db"] = float(gain_db)
        self._glide()

    def retune(self, params: GainParams) -> None:
        unedited = {key for key, value in params if value == getattr(self.params, key)}
        self.params, self._changed = params, {key: value for key, value in self._changed.items() if key in unedited}
        self._glide()

    def process(self, *blocks: Array) -> Array:
        if not self._left:
            return blocks[0] * self._factor
        left = np.maximum(self._left - 1 - np.arange(len(blocks[0])), 0)
        self._left = int(left[-1])
        return blocks[0] * (self._factor + (self._leaving - self._factor) * left[:, None] / self._ramp)

    def summary(self) -> dict[str, Any]:
        return dict(self._changed)

    def get_state(self) -> dict[str, Any]:
        state = {"changed": dict(self._changed), "leaving": self._leaving, "left": self._left}
        return state if self._changed or self._left else {}

    def set_state(self, state: Mapping[str, Any]) -> None:
        if state:
            self._changed, self._leaving, self._left = dict(state["changed"]), state["leaving"], state["left"]
            self._factor = self._target()
