"""Node `gain`."""

from pydantic import Field

from streamflow.arrays import Array
from streamflow.stages.contract import FilterParams, Stage


class GainParams(FilterParams):
    gain_db: float = Field(0, ge=-300, le=300)
    """The gain, the same on every channel."""
    invert: bool = False
    """Turn the polarity over."""
    mute: bool = False
    """Give silence."""


class Gain(Stage[GainParams]):
    """Scales a signal."""

    Params = GainParams

    def process(self, *blocks: Array) -> Array:
        params = self.params
        return blocks[0] * (0.0 if params.mute else (-1 if params.invert else 1) * 10 ** (params.gain_db / 20))
