"""Node `inverse_filter`."""

import math
import warnings
from dataclasses import replace
from typing import Any, Literal

import numpy as np
from pydantic import Field

from streamflow.arrays import Array
from streamflow.errors import StreamflowWarning
from streamflow.lti.channel import ChannelModel
from streamflow.stages.contract import (
    MAX_CHANNELS,
    Context,
    FilterParams,
    Format,
    ModelEdge,
    ModelFormat,
    ParamError,
    Stage,
)
from streamflow.stages.filtering.blocks import zero_non_finite
from streamflow.stages.filtering.fixed_model import check_rate, model_at_rate

MAX_LOOKAHEAD_FRAMES = 1 << 19
DEFAULT_LOOKAHEAD_MS = 50.0
_RINGING_S, _FADE_S, _STEP_S, _LIMITER_S = 2.5, 0.05, 0.02, 0.001


class InverseFilterParams(FilterParams):
    model: ModelEdge
    """The node whose models of the channel come in."""
    purpose: Literal["correct", "recover"] = "correct"
    """`correct` goes before the channel and makes what comes out flat. `recover` goes after it and gives back what went
    in, at its own level, as far as the noise that the model measured allows."""
    lookahead_ms: float | None = Field(None, ge=0, le=1e12)
    """The delay that the filter may add; more gives a better inverse. By default 50, or to recover with a saved model,
    all that helps. To recover with changing models, it must cover the channel's own delay too."""
    band_hz: tuple[float, float] | None = None
    """[low, high]: where to correct; by default 40 Hz to 16 kHz. Outside it the signal is left alone."""
    max_boost_db: float = Field(12, ge=0, le=60)
    """The correction's gain never exceeds this."""
    crosstalk: Literal["cancel", "keep"] = "cancel"
    """With as many outputs as signals: send each signal to its own output alone, or only flatten each input."""
    channels: int | None = Field(None, ge=1, le=MAX_CHANNELS)
    """The channel's inputs, if a model edge that closes a loop gives it more or fewer than the signal has."""
    snr_db: float | None = Field(None, ge=-20, le=140)
    """To recover: assume this signal-to-noise ratio instead of the one that the model measured."""
    trust_db: float = Field(-10, le=0)
    """Use a learned model only if its error is under this. Until then the signal passes, with the same delay, as it does
    again if the error rises to half as many dB."""
    limiter: bool | None = None
    """Keep the output inside `ceiling_db`; by default on for a correction. It takes a twentieth of the look-ahead, up
    to 1 ms."""
    ceiling_db: float = Field(0, ge=-120, le=0)
    """The limiter's ceiling against full scale."""
    every_s: float = Field(0.25, gt=0, le=1e6)
    """The least time between designs. They grow rarer while the model holds still."""
    bypass: bool = False
    """Pass the plain signal, with the same delay."""


class InverseFilter(Stage[InverseFilterParams]):
    """The regularised fixed-lag inverse of a model. Samples that are not finite are zeroed and counted."""

    Params = InverseFilterParams
    state_names = ("inverse", "limiter", "non_finite", "withdrawals")

    def plan(self, inputs: list[Format]) -> Format:
        params, given, models = self.params, inputs[0], self.model_format
        self._given, self._recovers = given, params.purpose == "recover"
        low, high = params.band_hz or (0, 1)
        if not 0 <= low < high or low >= given.rate / 2:
            advice = f"Give the low end first, from 0 to under {given.rate / 2:g}."
            raise ParamError("band_hz", f"{low:g} to {high:g} Hz is not a band at this rate", advice)
        self._fixed = model_at_rate(models.fixed, given.rate) if models and models.fixed else None
        self._channels = params.channels or (models.inputs if models else given.channels)
        self.latency = self._latency()
        names = self._fixed.input_names if self._fixed and self._recovers else given.names
        frames = None if given.frames is None else given.frames + self.latency
        return replace(
            given, channels=self._channels, frames=frames, names=names if len(names) == self._channels else ()
        )

    def _latency(self) -> int:
        milliseconds, model = self.params.lookahead_ms, self._fixed
        frames = round((DEFAULT_LOOKAHEAD_MS if milliseconds is None else milliseconds) * self._given.rate / 1000)
        if frames > MAX_LOOKAHEAD_FRAMES:
            raise ParamError("lookahead_ms", f"this is {frames} frames; the limit is {MAX_LOOKAHEAD_FRAMES}")
        if model is None or not self._recovers:
            return frames
        taps = model.taps()
        if milliseconds is None:
            frames = min(MAX_LOOKAHEAD_FRAMES, max(2 * len(taps), 1 << 14))
        arrival = int(np.argmax(np.sum(np.abs(taps) ** 2, axis=1), axis=0).max())  # of the last input's main sound
        return model.delay + arrival + frames

    def check_model(self, model: ModelFormat) -> None:
        signals = self._given.channels
        check_rate(model, self._given)
        if model.inputs != self._channels:
            message = f"the model has {model.inputs} input(s) but this filter would give {self._channels}"
            raise ParamError("model", message, f"Set 'channels' to {model.inputs}.")
        if signals != model.outputs and (self._recovers or signals != model.inputs):
            message = f"the signal has {signals} channel(s) but the model has {model.inputs} in and {model.outputs} out"
            raise ParamError("in", message, "Match them with a select node.")

    def prepare(self, context: Context) -> None:
        from streamflow.stages.filtering.limiter import Limiter
        from streamflow.stages.inverting.design import Brief, design_inverse
        from streamflow.stages.inverting.stationary import StationaryInverse

        params, rate, model = self.params, self._given.rate, self._fixed
        self._jobs, self.non_finite, self.withdrawals, ahead = context.jobs, 0, 0, 0
        self.limiter: Limiter | None = None
        if not self._recovers if params.limiter is None else params.limiter:
            ahead = min(round(_LIMITER_S * rate), self.latency // 20)
            self.limiter = Limiter(10 ** (params.ceiling_db / 20), ahead, self._channels, rate)
        reach = self.latency + max(_RINGING_S * rate, 1 << 14, 2 * len(model.taps()) if model else 0)
        brief = Brief(
            self._recovers,
            self._given.channels,
            self._channels,
            self.latency - ahead,
            1 << math.ceil(math.log2(reach)),
            params.band_hz,
            params.max_boost_db,
            params.crosstalk == "cancel",
            params.snr_db,
        )
        first = design_inverse(model, brief, None) if model and (self._recovers or self._trusts(model)) else None
        fade, step = round(_FADE_S * rate), 1 << max(0, round(math.log2(_STEP_S * rate)))
        self.inverse = StationaryInverse(brief, fade, step, math.ceil(params.every_s * rate), first)
        self.bypass(params.bypass)

    def _trusts(self, model: ChannelModel, leeway_db: float = 0.0) -> bool:
        return model.error_db is None or model.error_db <= self.params.trust_db + abs(leeway_db)

    def bypass(self, bypassed: bool) -> None:
        """Fade to the plain signal or back, between blocks."""
        self.inverse.bypass(bypassed)

    def receive(self, model: ChannelModel, position: int) -> None:
        if self._fixed is not None:
            return
        if self._trusts(model):
            self.inverse.offer(replace(model, rate=self._given.rate) if model.rate is None else model)
        elif not self._trusts(model, self.params.trust_db / 2) and self.inverse.design is not None:
            self.inverse.withdraw()
            self.withdrawals += 1
            seconds = position / self._given.rate
            message = f"at {seconds:.1f} s the model can no longer be trusted: fading back to the plain signal"
            warnings.warn(message, StreamflowWarning, stacklevel=1)

    def process(self, *blocks: Array) -> Array:
        design = self.inverse.design if self._recovers else None
        block, count = zero_non_finite(blocks[0] - design.model.output_offset if design else blocks[0])
        self.non_finite += count
        return self._filtered(block)

    def _filtered(self, block: Array) -> Array:
        design = self.inverse.design if self._recovers else None
        out = self.inverse.process(block, self._jobs)
        if design:
            out += design.model.input_offset
        return self.limiter.process(out) if self.limiter else out

    def flush(self) -> Array | None:
        if self.inverse.failure:
            message = f"an inverse could not be designed, and the one before it was kept ({self.inverse.failure})"
            warnings.warn(message, StreamflowWarning, stacklevel=1)
        return self._filtered(np.zeros((self.latency, self._given.channels))) if self.latency else None

    def summary(self) -> dict[str, Any]:
        inverse, design = self.inverse, self.inverse.design
        return {
            "state": "bypassed" if inverse.bypassed else "inverting" if design else "passing (no trusted model)",
            "latency_ms": 1000 * self.latency / self._given.rate,
            "max_gain_db": design.max_gain_db if design else None,
            "swaps": inverse.swaps,
            "withdrawals": self.withdrawals,
            "failed_designs": inverse.failures,
            "limited_frames": self.limiter.limited_frames if self.limiter else 0,
            "non_finite": self.non_finite,
        }
