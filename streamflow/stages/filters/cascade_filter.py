"""Node `cascade_filter`."""

from collections.abc import Callable
from typing import Any, Literal

import numpy as np

from streamflow.lti.conversion.polynomials import from_fractions
from streamflow.lti.interconnection import from_realization_matrix
from streamflow.lti.systems import System
from streamflow.stages.filters.givens import GivensFilter
from streamflow.stages.filters.recursive import stage
from streamflow.stages.filters.recursive.sources import RecursiveParams


class CascadeFilterParams(RecursiveParams):
    form: Literal["sections", "givens"] = "sections"
    """`givens` runs a saved trajectory, from `path` or a model_in, as plane rotations that change at every frame, with
    no fades. Its `path` may also hold the arrays of a `GivensCascade`."""


class CascadeFilter(stage.RecursiveFilter[CascadeFilterParams]):
    """Runs a model as a cascade of small sections. One with one input and one output runs on every channel."""

    Params = CascadeFilterParams
    largest_radius = 1 + 1e-7  # integrators and oscillators may run, and rounding splits a double root by this much

    def __new__(cls, params: CascadeFilterParams) -> Any:
        """The Givens form shares the node's keys, and nothing of how it runs."""
        if params.form == "sections":
            return super().__new__(cls)
        other = GivensFilter(params)
        other.Params = cls.Params  # type: ignore[misc]
        return other

    def converter(self) -> Callable[[System], Any]:
        from streamflow.stages.filters.recursive.cascades import sections_of

        return sections_of

    def written_form(self) -> Any:
        if self.params.b is None and self.params.a is None:
            return stage.written_sections(self.params)
        b, a = self.params.b or [1.0], self.params.a or [1.0]
        size = max(len(b), len(a), 3)
        numerator, denominator = (np.pad(each, (0, size - len(each))) for each in (b, a))
        if size == 3:
            return np.r_[numerator, denominator][None] / a[0]
        return self.converter()(from_fractions([[(numerator, denominator)]]))

    def runner(self, form: Any) -> Any:
        from streamflow.stages.filters.recursive.cascades import BiquadRunner, MatrixRunner

        return MatrixRunner(form) if isinstance(form, tuple) else BiquadRunner(form, self.channels)

    def load_kernels(self, inputs: int, outputs: int) -> None:
        if inputs == outputs == 1:
            for sections in (1, 32):
                self.runner(np.zeros((sections, 6))).process(np.zeros((1, self.channels)))
        else:
            self.runner((from_realization_matrix(np.eye(2), 1),)).process(np.zeros((1, 1)))
