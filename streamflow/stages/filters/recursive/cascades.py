"""Running cascades: a system's sections, laid out for the kernels, with their state."""

import numpy as np

from streamflow.arrays import Array
from streamflow.kernels.cascade import DEPTH, GROUP, biquads_abreast, biquads_skewed, matrices_skewed
from streamflow.kernels.simd import LANES
from streamflow.lti.forms import DoesNotFactor, factor_cascade, to_sos
from streamflow.lti.forms.realizations import bounded_state_space, from_realization_matrix, realization_matrix
from streamflow.lti.systems import StateSpace, System
from streamflow.lti.tib.basis import to_tib
from streamflow.stages.filters.recursive.lanes import aligned, in_every_lane, widened
from streamflow.storable import storable

_LARGEST_DEGREE = 4  # every section is padded to the largest
_LARGEST_SEARCH = 64  # states; the search for an order grows with their fourth power

Sections = Array | tuple[StateSpace, ...]
"""Rows of `b0 b1 b2 1 a1 a2`, or small systems in the order in which the signal meets them."""


def sections_of(system: System) -> Sections:
    """Biquads for one channel. For a matrix, its minimal factors if well conditioned, or else tapped sections."""
    if system.inputs == system.outputs == 1:
        return to_sos(system)
    if system.inputs == system.outputs and system.order <= _LARGEST_SEARCH:
        try:
            cascade = factor_cascade(system, max_condition=1e3)
        except DoesNotFactor:
            pass
        else:
            if max(cascade.degrees) <= _LARGEST_DEGREE:
                return cascade.factors[::-1]
    return _tapped_sections(system)


def _tapped_sections(system: System) -> tuple[StateSpace, ...]:
    """The lossless sections of the TIB form. They also pass on the outputs, and add their tapped states."""
    basis, tib = to_tib(bounded_state_space(system))
    m, p = tib.inputs, tib.outputs
    taps = np.pad(tib.c, ((0, 0), (0, tib.order % 2)))
    sections = [_gain(np.vstack([np.eye(m), tib.d]))]
    for k, lossless in enumerate(basis.sections):
        matrix = np.eye(2 + m + p)
        matrix[: 2 + m, : 2 + m], matrix[2 + m :, :2] = lossless, taps[:, 2 * k : 2 * k + 2]
        sections.append(from_realization_matrix(matrix, 2))
    return (*sections, _gain(np.eye(p, m + p, m)))


def _gain(matrix: Array) -> StateSpace:
    return from_realization_matrix(matrix, 0)


@storable("biquad_runner", "table state", abreast="across_channels", spoilt="non_finite")
class BiquadRunner:
    """One cascade of biquads on every channel."""

    structure = "biquads"
    non_finite = 0

    def __init__(self, sos: Array, channels: int) -> None:
        bundles, quartets, groups = -(-channels // LANES), -(-len(sos) // DEPTH), -(-len(sos) // GROUP)
        self.across_channels = bundles * quartets < channels * groups
        """Whether SIMD lanes hold channels, and not sections. A pass of either kind takes about as long."""
        rows = np.tile([1.0, 0, 0, 0, 0], (quartets * DEPTH if self.across_channels else groups * GROUP, 1))
        rows[: len(sos)] = sos[:, [0, 1, 2, 4, 5]]
        if self.across_channels:
            self.table = in_every_lane(rows)
        else:
            self.table = aligned(rows.reshape(groups, LANES, DEPTH, 5).transpose(0, 2, 3, 1).reshape(-1, 5, LANES))
        self.state = aligned(np.zeros((bundles if self.across_channels else channels, len(self.table), 2, LANES)))

    def process(self, block: Array) -> Array:
        if self.across_channels:
            out = widened(block, len(self.state) * LANES)
            self.non_finite += biquads_abreast(self.table, self.state, out)
            return np.ascontiguousarray(out[:, : block.shape[1]])
        out = block.copy()
        self.non_finite += biquads_skewed(self.table, self.state, out)
        return out


@storable("matrix_runner", "outputs width structure table state", spoilt="non_finite")
class MatrixRunner:
    """A cascade of small systems with several inputs and outputs."""

    non_finite = 0

    def __init__(self, sections: tuple[StateSpace, ...]) -> None:
        self.outputs, self.width = sections[-1].outputs, max(section.outputs for section in sections)
        self.structure = "minimal factors" if self.width == self.outputs else "tapped sections"
        degree, groups = max(section.order for section in sections), -(-len(sections) // LANES)
        size = degree + self.width
        matrices = np.zeros((groups * LANES, size, size))
        matrices[len(sections) :, degree:, degree:] = np.eye(self.width)
        for matrix, section in zip(matrices, sections, strict=False):
            first = degree - section.order
            matrix[first : degree + section.outputs, first : degree + section.inputs] = realization_matrix(section)
        self.table = aligned(matrices.reshape(groups, LANES, size, size).transpose(0, 2, 3, 1))
        self.state = aligned(np.zeros((groups, degree, LANES)))

    def process(self, block: Array) -> Array:
        out = widened(block, self.width)
        self.non_finite += matrices_skewed(self.table, self.state, out)
        return np.ascontiguousarray(out[:, : self.outputs])
