"""Node `inverse_filter`."""

import math
import warnings
from dataclasses import replace
from typing import TYPE_CHECKING, Any

import numpy as np

from streamflow.arrays import Array
from streamflow.errors import StreamflowWarning
from streamflow.lti.bands import SLOWEST_AUDIO
from streamflow.lti.channel import ChannelModel
from streamflow.lti.room.area import POINT_IN_A_ROOM
from streamflow.lti.trajectory import Trajectory
from streamflow.stages.buffers.blocks import zero_non_finite
from streamflow.stages.contract import (
    Context,
    Format,
    ModelFormat,
    ParamError,
    Stage,
)
from streamflow.stages.filters.fixed_model import check_rate, for_each_channel, model_at_rate
from streamflow.stages.inversion.params import InverseFilterParams
from streamflow.stages.inversion.target import measured_target
from streamflow.stages.trajectories import limits
from streamflow.stages.trajectories.following import trajectory_of

if TYPE_CHECKING:
    from streamflow.stages.inversion.design import Design
    from streamflow.stages.inversion.exact.switching import SwitchedInverse
    from streamflow.stages.inversion.stationary import StationaryInverse

MAX_LOOKAHEAD_FRAMES = 1 << 19
DEFAULT_LOOKAHEAD_MS = 50.0
_RINGING_S = 2.5  # the longest that an exact inverse may ring, which a reverberant room needs
_FADE_S = 0.05  # from one filter to the next: two periods of the lowest tone that is corrected
_STEP_S = 0.02  # between looks at the design job
_LIMITER_S = 0.001  # the limiter's look-ahead, over which it turns down without a click
_POINT_TRUST_DB = -10.0  # with a larger error, the inverse of the model's mistakes would be heard
_AREA_TRUST_DB = -5.0  # a smoothed level is right long before the response is
_OVERSHOOT_DB = 6.0  # by which a filter's phase alone can raise the peaks of a mastered song


def _area_figures(design: "Design") -> dict[str, Any]:
    return {"area": design.area if isinstance(design.area, str) else f"{design.area:g} cm", **(design.figures or {})}


class InverseFilter(Stage[InverseFilterParams]):
    """The regularised fixed-lag inverse of a model. Samples that are not finite are zeroed and counted.

    The exact method leaves them out of its equations instead.
    """

    Params = InverseFilterParams
    state_names = ("inverse", "limiter", "non_finite", "withdrawals")
    tunable = ("bypass", "trust_db")
    inverse: Any  # a StationaryInverse, or for the exact method a SwitchedInverse

    def plan(self, inputs: list[Format]) -> Format:
        params, given, models = self.params, inputs[0], self.model_format
        self._given, self._recovers = given, params.purpose == "recover"
        low, high = params.band_hz or (0, 1)
        if not 0 <= low < high or low >= given.rate / 2:
            advice = f"Give the low end first, from 0 to under {given.rate / 2:g}."
            raise ParamError("band_hz", f"{low:g} to {high:g} Hz is not a band at this rate", advice)
        self._fixed = model_at_rate(models.fixed, given.rate) if models and models.fixed else None
        self._channels = params.channels or (models.inputs if models else given.channels)
        self._shared = bool(self._fixed and not self._recovers and self._fixed.inputs == self._fixed.outputs == 1)
        if self._fixed and self._shared and not params.channels:
            self._fixed, self._channels = for_each_channel(self._fixed, given.channels), given.channels
        self._target = measured_target(params)
        self._area = self._checked_area()
        self._trajectory = trajectory_of(models)
        self._remarks: list[str] = []
        self._first, self._saved = (self._trajectory[k] if self._trajectory else self._fixed for k in (0, -1))
        self._is_exact = self._chooses_exact()
        self.latency = self._latency()
        names = self._saved.input_names if self._saved and self._recovers else given.names
        frames = None if given.frames is None else given.frames + self.latency
        return replace(
            given, channels=self._channels, frames=frames, names=names if len(names) == self._channels else ()
        )

    def _checked_area(self) -> str | float:
        params = self.params
        if self._recovers and (params.area != "point" or self._target is not None):
            key = next(
                key for key in ("area", "target", "mic_calibration", "room_tilt") if key in params.model_fields_set
            )
            raise ParamError(key, "this is for a correction, and a recovery has no use for it", "Leave it out.")
        if params.method == "exact" and (params.area not in ("point", "auto") or self._target is not None):
            raise ParamError("method", "the exact method takes no area and no target", "Use the stationary method.")
        if params.area == "auto" and (self._given.rate < SLOWEST_AUDIO or params.method == "exact"):
            return "point"
        if params.area != "point" and self._given.rate < SLOWEST_AUDIO:
            raise ParamError("area", f"an area is for sound in a room, at a rate of {SLOWEST_AUDIO} Hz or more")
        return params.area

    def _chooses_exact(self) -> bool:
        method, trajectory = self.params.method, self._trajectory
        if method == "exact" and not self._recovers and self.params.crosstalk == "keep":
            raise ParamError("crosstalk", "the exact method always cancels crosstalk", "Use the stationary method.")
        states = trajectory.order if trajectory else self._fixed.system.order if self._fixed else 0
        # Sensors have missing rows, records that end in mid-swing, and poles too slow for a filter of taps.
        sensor = self._fixed is not None and self._given.rate < SLOWEST_AUDIO and states <= limits.MAX_STATES
        wanted = method == "exact" or (method == "auto" and self._recovers and (trajectory is not None or sensor))
        if wanted and states > limits.MAX_STATES:
            message = f"a model has {states} states, and the exact method takes up to {limits.MAX_STATES}"
            if method == "exact":
                raise ParamError("method", message, "Identify with an order, such as 32, or reduce the model.")
            self._remarks.append(f"{message}, so stationary inverses are faded in. Identify with --order to avoid this")
        return wanted and states <= limits.MAX_STATES

    def _whole_record(self, trajectory: Trajectory) -> int:
        """The look-ahead that leaves everything to one sweep at the end, or else the longest that is cheap."""
        frames, limit = self._given.frames, limits.longest_record(trajectory)
        if frames is not None and frames <= limit:
            return frames
        ahead = min(MAX_LOOKAHEAD_FRAMES, limits.longest_sweep(trajectory))
        if frames is not None:
            self._remarks.append(
                f"{frames:,} frames are over the {limit:,} that can be solved whole: looking {ahead:,} ahead"
            )
        return ahead + trajectory.delay

    def _latency(self) -> int:
        milliseconds, model = self.params.lookahead_ms, self._saved
        usual = DEFAULT_LOOKAHEAD_MS if self._area == "point" else 1000 * _LIMITER_S
        frames = round((usual if milliseconds is None else milliseconds) * self._given.rate / 1000)
        if frames > MAX_LOOKAHEAD_FRAMES:
            raise ParamError("lookahead_ms", f"this is {frames} frames; the limit is {MAX_LOOKAHEAD_FRAMES}")
        if model is None or not self._recovers:
            return frames
        if milliseconds is None and self._is_exact and model.system.is_real:
            return self._whole_record(self._trajectory or Trajectory([model], [0]))
        taps = model.taps()
        if milliseconds is None:
            frames = min(MAX_LOOKAHEAD_FRAMES, max(2 * len(taps), 1 << 14))
        arrival = int(np.argmax(np.sum(np.abs(taps) ** 2, axis=1), axis=0).max())  # of the last input's main sound
        return (self._trajectory or model).delay + arrival + frames

    def check_model(self, model: ModelFormat) -> None:
        signals = self._given.channels
        check_rate(model, self._given)
        if self._fixed and self._shared:
            model = ModelFormat(model.rate, self._fixed.inputs, self._fixed.outputs)
        if model.inputs != self._channels:
            message = f"the model has {model.inputs} input(s) but this filter would give {self._channels}"
            raise ParamError("model", message, f"Set 'channels' to {model.inputs}.")
        if signals != model.outputs and (self._recovers or signals != model.inputs):
            message = f"the signal has {signals} channel(s) but the model has {model.inputs} in and {model.outputs} out"
            raise ParamError("in", message, "Match them with a select node.")

    def prepare(self, context: Context) -> None:
        from streamflow.stages.filters.limiter import Limiter

        params, rate = self.params, self._given.rate
        self._jobs, self.non_finite, self.withdrawals, ahead = context.jobs, 0, 0, 0
        self.limiter: Limiter | None = None
        if not self._recovers if params.limiter is None else params.limiter:
            may_invert = self._area == "point" or (self._area == "auto" and params.lookahead_ms is not None)
            ahead = min(round(_LIMITER_S * rate), self.latency // 20 if may_invert else self.latency)
            most_db = params.max_boost_db + _OVERSHOOT_DB - params.ceiling_db
            most_db = most_db if params.headroom and not self._recovers else 0
            self.limiter = Limiter(10 ** (params.ceiling_db / 20), ahead, self._channels, rate, most_db)
        self.inverse = (self._exact if self._is_exact else self._stationary)(self.latency - ahead)
        self.bypass(params.bypass)
        self._warned_of_room = False
        for remark in self._remarks:
            warnings.warn(remark, StreamflowWarning, stacklevel=1)

    def _exact(self, lag: int) -> "SwitchedInverse":
        from streamflow.stages.inversion.exact.correcting import SwitchedCorrection
        from streamflow.stages.inversion.exact.switching import SwitchedInverse

        params, given, fade = self.params, self._given, round(_FADE_S * self._given.rate)
        if not self._recovers:
            limits_of_correction = given.rate, params.band_hz, params.max_boost_db
            correction = SwitchedCorrection(self._channels, given.channels, lag, fade, *limits_of_correction)
            if self._first:
                known = self._trajectory or Trajectory([self._first], [0])
                correction.follow(known, self._trusts(self._first))
            return correction
        inverse = SwitchedInverse(self._channels, self._given.channels, lag, fade, self.params.snr_db)
        if self._first:
            inverse.begin(self._first, self._saved or self._first)
        return inverse

    def _stationary(self, lag: int) -> "StationaryInverse":
        from streamflow.lti.room.equaliser import longest_alignment
        from streamflow.stages.inversion.design import InverseSpec, design_inverse
        from streamflow.stages.inversion.stationary import StationaryInverse

        params, rate, model, saved = self.params, self._given.rate, self._first, self._saved
        steps_up = self._area == "auto" and params.lookahead_ms is None
        extra = round(DEFAULT_LOOKAHEAD_MS * rate / 1000) - self.latency if steps_up else 0
        if self._area in ("point", "auto"):
            length = self.latency + extra + max(_RINGING_S * rate, 1 << 14, 2 * len(saved.taps()) if saved else 0)
        else:
            length = self.latency + 1 + longest_alignment(rate)
        spec = InverseSpec(
            self._recovers,
            self._given.channels,
            self._channels,
            lag,
            1 << math.ceil(math.log2(length)),
            params.band_hz,
            params.max_boost_db,
            params.crosstalk == "cancel",
            params.snr_db,
            self._area,
            self._target,
            params.match_channels,
            extra,
        )
        first = design_inverse(model, spec, None) if model and (self._recovers or self._trusts(model)) else None
        fade, step = round(_FADE_S * rate), 1 << max(0, round(math.log2(_STEP_S * rate)))
        return StationaryInverse(spec, fade, step, math.ceil(params.every_s * rate), first)

    def _trusts(self, model: ChannelModel, share: float = 1.0) -> bool:
        """Whether the model's error is under this share of the threshold's decibels."""
        usual = _POINT_TRUST_DB if self._area == "point" else _AREA_TRUST_DB
        threshold = usual if self.params.trust_db is None else self.params.trust_db
        return model.error_db is None or model.error_db <= share * threshold

    def bypass(self, bypassed: bool) -> None:
        """Fade to the plain signal or back, between blocks."""
        self.inverse.bypass(bypassed)

    def retune(self, params: InverseFilterParams) -> None:
        if params.bypass != self.params.bypass:
            self.bypass(params.bypass)
        self.params = params

    def receive(self, model: ChannelModel, position: int) -> None:
        if self._fixed is not None:
            return
        if self._trusts(model) or (self._recovers and self._trajectory):
            self.inverse.offer(replace(model, rate=self._given.rate) if model.rate is None else model)
        elif not self._trusts(model, 0.5) and self._inverting():
            self.inverse.withdraw()
            self.withdrawals += 1
            seconds = position / self._given.rate
            message = f"at {seconds:.1f} s the model can no longer be trusted: fading back to the plain signal"
            warnings.warn(message, StreamflowWarning, stacklevel=1)

    def _inverting(self) -> bool:
        return bool(self.inverse.inverting if self._is_exact else self.inverse.design)

    def process(self, *blocks: Array) -> Array:
        if self._is_exact:
            self.non_finite += zero_non_finite(blocks[0])[1]
            return self._limited(self.inverse.process(blocks[0], self._trajectory))
        design = self.inverse.design if self._recovers else None
        block, count = zero_non_finite(blocks[0] - design.model.output_offset if design else blocks[0])
        self.non_finite += count
        return self._filtered(block)

    def _filtered(self, block: Array) -> Array:
        design = self.inverse.design if self._recovers else None
        out = self.inverse.process(block, self._jobs)
        if design:
            out += design.model.input_offset
        elif not self._warned_of_room and self._area == "point" and self.inverse.design:
            self._warn_of_room(self.inverse.design.in_room)
        return self._limited(out)

    def _warn_of_room(self, in_room: bool) -> None:
        if in_room:
            self._warned_of_room = True
            warnings.warn(POINT_IN_A_ROOM, StreamflowWarning, stacklevel=1)

    def _limited(self, out: Array) -> Array:
        return self.limiter.process(out) if self.limiter else out

    def flush(self) -> Array | None:
        if self.inverse.failure:
            message = f"an inverse could not be designed, and the one before it was kept ({self.inverse.failure})"
            warnings.warn(message, StreamflowWarning, stacklevel=1)
        if self._is_exact:
            rest = self.inverse.flush(self._trajectory)
            return self._limited(np.pad(rest, ((0, self.latency - len(rest)), (0, 0))))
        return self._filtered(np.zeros((self._delay(), self._given.channels))) if self._delay() else None

    def _delay(self) -> int:
        return self.latency + (0 if self._is_exact else int(self.inverse.extra_lag))

    def summary(self) -> dict[str, Any]:
        inverse, design = self.inverse, None if self._is_exact else self.inverse.design
        state = "inverting" if self._inverting() else "passing (no trusted model)"
        whole = self._recovers and self._given.frames is None and self.params.lookahead_ms is None and self._is_exact
        return {
            "state": "bypassed" if inverse.bypassed else state,
            "latency_ms": None if whole else 1000 * self._delay() / self._given.rate,
            **(_area_figures(design) if design and self._area != "point" else {}),
            "max_gain_db": design.max_gain_db if design else None,
            "swaps": inverse.swaps,
            "withdrawals": self.withdrawals,
            "failed_designs": inverse.failures,
            "turned_down_db": (self.limiter.turned_down_db or None) if self.limiter else None,
            "limited_frames": self.limiter.limited_frames if self.limiter else 0,
            "non_finite": self.non_finite,
        } | (inverse.summary() if self._is_exact else {})
