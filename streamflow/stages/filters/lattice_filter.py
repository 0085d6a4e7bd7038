"""Node `lattice_filter`."""

from collections.abc import Callable
from typing import Any, Literal

import numpy as np

from streamflow.lti.channel import ChannelModel
from streamflow.lti.forms.realizations import MAX_ORDER
from streamflow.lti.systems import System
from streamflow.stages.filters.recursive import stage
from streamflow.stages.filters.recursive.running import RunningModel
from streamflow.stages.filters.recursive.sources import RecursiveParams


class LatticeFilterParams(RecursiveParams):
    swap: Literal["fade", "glide"] = "fade"
    """How a new model takes over. "fade" runs both and fades between them. "glide" keeps one lattice and its state,
    and moves the coefficients at every sample; it is slower, and fades where the order or the delay changes."""


class LatticeFilter(stage.RecursiveFilter[LatticeFilterParams]):
    """Runs a model as a normalised lattice. One with one input and one output runs on every channel."""

    Params = LatticeFilterParams
    largest_radius = 1 - 1e-13

    def converter(self) -> Callable[[System], Any]:
        from streamflow.lti.forms import to_lattice

        return to_lattice

    def written_form(self) -> Any:
        from streamflow.lti.forms import from_sos, lattice_from_polynomials, to_lattice

        if self.params.b is None and self.params.a is None:
            return to_lattice(from_sos(stage.written_sections(self.params)))
        return lattice_from_polynomials(self.params.b or [1], self.params.a or [1])

    def runner(self, form: Any) -> Any:
        from streamflow.stages.filters.recursive.lattices import LatticeRunner, MovingLatticeRunner

        single = form.inputs == form.outputs == 1 and (self.params.swap == "fade" or self.history is None)
        return (LatticeRunner if single else MovingLatticeRunner)(form, self.channels)

    def load_kernels(self, inputs: int, outputs: int) -> None:
        from streamflow.lti.forms import Lattice

        for size in (inputs, inputs + MAX_ORDER):
            lattice = Lattice(np.zeros((size - 1, inputs)), np.zeros((outputs, size)))
            self.runner(lattice).process(np.zeros((1, self.channels)))

    def glide(self, running: RunningModel, model: ChannelModel, form: Any) -> bool:
        if self.params.swap != "glide" or (running.order, running.delay) != (form.order, model.delay):
            return False
        running.runner.glide_to(form, self.fade_frames)
        running.move_offsets(model, self.fade_frames)
        return True
