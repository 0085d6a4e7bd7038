"""The model that a tracker predicts with, and how it is published."""

import functools
import math

import numpy as np

from streamflow.arrays import Array, frozen_array
from streamflow.lti.channel import ChannelModel, replace_unchecked
from streamflow.lti.fitting.estimate import Estimate
from streamflow.lti.fitting.record import Timing
from streamflow.lti.systems import Fir, System
from streamflow.lti.tib.basis import TibBasis
from streamflow.stages.buffers.history import History
from streamflow.stages.identification.adaptive_fir import AdaptiveFir
from streamflow.stages.identification.levels import AveragePowers
from streamflow.stages.identification.settings import AdaptiveFilter
from streamflow.storable import storable


@storable("adaptive_model", "filter timing estimate noise_shares")
class AdaptiveModel:
    """An adaptive filter behind a bulk delay. There is no filter until a refresh or the user gives one."""

    def __init__(self, timing: Timing, outputs: int) -> None:
        self.filter: AdaptiveFilter | None = None
        self.timing = timing
        self.estimate: Estimate | None = None
        """The fit that the filter started from."""
        self.noise_shares = np.full(outputs, 1 / outputs)
        """Each output's part of the error's power."""
        self.rebuild()

    def rebuild(self) -> None:
        estimate = self.estimate
        self.offset: Array | None = estimate.offset if estimate and estimate.offset.any() else None
        """The outputs' constant part, if they have one."""
        self._template: ChannelModel | None = None
        """The first model published of this filter, whose spectra the later ones share."""

    @property
    def is_fir(self) -> bool:
        return isinstance(self.filter, AdaptiveFir)

    @property
    def basis(self) -> TibBasis | None:
        return None if self.filter is None or isinstance(self.filter, AdaptiveFir) else self.filter.basis

    def switch_to(
        self, new: AdaptiveFilter, timing: Timing, estimate: Estimate | None, inputs: History, warm_until: int = 0
    ) -> None:
        """Run this filter from now on. It has seen the input up to the frame `warm_until`, if that is given."""
        self.filter = new
        self.timing = timing
        self.estimate = estimate
        self.rebuild()
        if warm_until == inputs.end > 0:
            return
        first = inputs.end - new.warm_up_frames
        if warm_until and not self.is_fir:  # a recursive filter goes on from its state
            first = max(first, warm_until)
        new.warm(inputs.delayed(timing, first, inputs.end))

    def published(self, powers: AveragePowers, position: int, rate: float) -> ChannelModel | None:
        if self.filter is None:
            return None
        system = self.filter.system()
        self._template = self._template or self._first_model(system, rate)
        levels = {"noise_level": np.sqrt(powers.error * self.noise_shares)}
        if self.estimate is None:
            levels["input_level"] = np.full(system.inputs, math.sqrt(powers.input / system.inputs))
        return replace_unchecked(
            self._template,
            system=system,
            delay=max(0, round(self.timing.at(position))),
            error_db=10 * math.log10(powers.error / powers.output + 1e-30) if powers.output else None,
            **levels,
        )

    def _first_model(self, system: System, rate: float) -> ChannelModel:
        model, estimate = _blank_model(system.inputs, system.outputs, rate), self.estimate
        if estimate is None:
            return replace_unchecked(model, drift_ppm=1e6 * self.timing.drift)
        spectrum = estimate.input_energy / estimate.frames
        return replace_unchecked(
            model,
            drift_ppm=1e6 * self.timing.drift,
            input_level=np.full(system.inputs, math.sqrt(spectrum.sum() / len(spectrum))),
            input_spectrum=frozen_array(spectrum, "the input's spectrum"),
            uncertainty=frozen_array(len(estimate.taps) / estimate.information, "the uncertainty"),
            output_offset=frozen_array(estimate.offset, "the offset"),
        )


@functools.cache
def _blank_model(inputs: int, outputs: int, rate: float) -> ChannelModel:
    return ChannelModel(Fir(np.zeros((1, outputs, inputs))), 0, rate)
