"""The weighted sums behind least squares on a TIB basis, kept hop by hop, and the predictions made on the way."""

import numpy as np
from scipy import linalg

from streamflow.arrays import Array
from streamflow.kernels.least_squares import fold_hop, in_lanes, run_skewed, stein_right_side
from streamflow.kernels.simd import LANES, aligned_copy, aligned_zeros
from streamflow.kernels.tib import predict_rows, run_states, solve_stein
from streamflow.lti.tib.basis import TibBasis
from streamflow.storable import storable

_LARGEST_REFLECTION = 1 - 1e-9  # nearer to 1, its rounding moves the response by more than 1e-7


@storable("direct_sums", "basis weights state rows gram cross coefficients step regularisation")
class DirectSums:
    """The weighted sums of least squares, from the regressors themselves. O(n^2) a frame, for any basis."""

    def __init__(self, basis: TibBasis, outputs: int, weights: Array) -> None:
        size = basis.order + basis.inputs
        self.basis, self.weights = basis, weights
        self.state = np.zeros(2 * (len(basis.sections) + basis.inputs))
        self.rows = np.zeros((len(weights), size))
        """The regressors of the present hop."""
        self.gram, self.cross = np.zeros((size, size)), np.zeros((size, outputs))
        self.coefficients = aligned_zeros(outputs, size)
        self.step = self.regularisation = 0.0
        """Of NLMS, which moves the coefficients while it predicts."""

    def use(self, coefficients: Array) -> None:
        self.coefficients[:] = coefficients

    def predict(self, inputs: Array, outputs: Array, phase: int, out: Array) -> None:
        rows = self.rows[phase : phase + len(inputs)]
        run_states(self.basis.sections, self.state, inputs, rows)
        predict_rows(rows, self.coefficients, outputs, self.step, self.regularisation, out)

    def keep_hop(self, inputs: Array, outputs: Array, decay: float) -> None:
        root = np.sqrt(self.weights)[:, None]
        rows = self.rows * root
        self.gram = decay * self.gram + rows.T @ rows
        self.cross = decay * self.cross + rows.T @ (outputs * root)

    def drop_hop(self) -> None:
        return None

    def equations(self) -> tuple[Array, Array]:
        return self.gram, self.cross


@storable(
    "running_sums", "basis weights state state_before hop_sums sums input_sums edges edge_scale in_stretch taps direct"
)
class RunningSums:
    """The same for one input at O(n) a frame: only the states times the input and the outputs are summed.

    With weights w, states z, `r = sum w z u` and `s = sum w u^2`, the Gram matrix R of the states solves

        forget R - A R A' = A r B' + B r' A' + s B B' - edges.

    `edges` has `w z z'` for the state after each stretch that was learned from, less that for the state before it.
    The states are run in lattices of two multipliers a stage, which take less than half the work of the sections.
    """

    def __init__(self, basis: TibBasis, outputs: int, weights: Array) -> None:
        self.basis, self.weights = basis, weights
        self._derive_lattices(outputs)
        self.state, self.state_before = aligned_zeros(2, *self.sections.shape)
        self.hop_sums, self.sums = aligned_zeros(2, 1 + outputs, *self.state.shape)
        self.input_sums = np.zeros(1 + outputs)
        self.edges = np.zeros_like(self.a)
        self.edge_scale = 1.0
        """The decay that `edges` is still to be multiplied by."""
        self.in_stretch = False
        self.taps = aligned_zeros(outputs, *self.state.shape)
        self.direct = np.zeros(outputs)

    def _derive_lattices(self, outputs: int) -> None:
        self.order = self.basis.order
        self.forget = float(self.weights[-2])
        reflections, turns = _as_lattices(self.basis)
        rounded, to_states = _lattice_basis(reflections, turns, self.order)
        self.sections = in_lanes(reflections)
        self.a = np.pad(rounded.a, (0, self.order % 2))
        self.b = np.pad(rounded.b[:, 0], (0, self.order % 2))
        self.to_states = in_lanes(to_states.reshape(len(self.a), -1, 2)).reshape(len(self.a), -1)
        """The basis's states from what lies in the lanes."""
        self.to_states[self.order :] = 0
        self.work = aligned_zeros(1 + outputs, len(self.weights) + 3 * LANES)

    def rebuild(self) -> None:
        self._derive_lattices(len(self.direct))
        for name in ("state", "state_before", "hop_sums", "sums", "taps"):
            setattr(self, name, aligned_copy(getattr(self, name)))

    @staticmethod
    def suits(basis: TibBasis) -> bool:
        return basis.inputs == 1 and basis.order > 0 and np.abs(_as_lattices(basis)[0]).max() < _LARGEST_REFLECTION

    def use(self, coefficients: Array) -> None:
        self.taps.reshape(len(self.taps), -1)[:] = coefficients[:, :-1].dot(self.to_states[: self.order])
        self.direct[:] = coefficients[:, -1]

    def predict(self, inputs: Array, outputs: Array, phase: int, out: Array) -> None:
        sections, state, sums = self.sections, self.state, self.hop_sums
        run_skewed(sections, state, self.taps, self.direct, inputs, outputs, self.weights, phase, sums, self.work, out)

    def _add_edge(self, weight: float) -> None:
        z = self.to_states.dot(self.state_before.ravel())
        self.edges = self.edge_scale * self.edges + weight * np.outer(z, z)
        self.edge_scale = 1.0

    def keep_hop(self, inputs: Array, outputs: Array, decay: float) -> None:
        self.edge_scale *= decay
        if not self.in_stretch:
            self._add_edge(-decay)
        self.in_stretch = True
        fold_hop(self.sums, self.hop_sums, self.input_sums, decay, self.weights, inputs, outputs)
        self.state_before[:] = self.state

    def drop_hop(self) -> None:
        if self.in_stretch:
            self._add_edge(1.0)
        self.in_stretch = False
        self.hop_sums[:] = 0
        self.state_before[:] = self.state

    def equations(self) -> tuple[Array, Array]:
        """Valid just after `keep_hop`."""
        n, right = self.order, np.empty_like(self.a)
        sums = self.sums.reshape(len(self.sums), -1).dot(self.to_states.T)
        z = self.to_states.dot(self.state.ravel())
        stein_right_side(self.a, self.b, sums[0], self.input_sums[0], z, self.edges, self.edge_scale, right)
        gram, cross = np.empty((n + 1, n + 1)), np.empty((n + 1, len(self.direct)))
        gram[:n, :n] = solve_stein(self.a, self.forget, right)[:n, :n]
        gram[n, :n] = gram[:n, n] = sums[0, :n]
        gram[n, n] = self.input_sums[0]
        cross[:n] = sums[1:, :n].T
        cross[n] = self.input_sums[1:]
        return gram, cross


def _as_lattices(basis: TibBasis) -> tuple[Array, Array]:
    """Each section as a normalised lattice: its inner and outer reflection (sections, 2), and the orthogonal matrix
    from the lattice's states to its own (sections, 2, 2). Unlike a section, a lattice never inverts its output."""
    reflections, turns, sign = np.zeros((len(basis.sections), 2)), np.zeros((len(basis.sections), 2, 2)), 1.0
    for k, section in enumerate(basis.sections):
        a, b, c = section[:2, :2], section[:2, 2], section[2, :2]
        if 2 * k + 1 == basis.order:
            inner, outer = np.eye(2)
        else:
            outer = c / np.hypot(*c)
            inner = outer[::-1] * [1, -1]
            reflections[k, 1] = a[0, 0] * a[1, 1] - a[0, 1] * a[1, 0]
        inner = inner * np.copysign(1, inner @ b)
        outer = outer * np.copysign(1, outer @ a @ inner)
        reflections[k, 0], turns[k] = -inner @ a @ inner, sign * np.column_stack([inner, outer])
        sign *= np.copysign(1, c @ outer)
    return reflections, turns


def _lattice_basis(reflections: Array, turns: Array, order: int) -> tuple[TibBasis, Array]:
    """The basis that the reflections give as they were rounded, and its states from those of `run_skewed`."""
    (k0, k1), (c0, c1) = reflections.T, np.sqrt((1 - reflections) * (1 + reflections)).T
    sections = np.array([[-k0, -c0 * k1, c0 * c1], [c0, -k0 * k1, k0 * c1], [0 * k0, c1, k1]]).transpose(2, 0, 1)
    sections[:, :2] = turns @ sections[:, :2]
    sections[:, :, :2] = sections[:, :, :2] @ turns.swapaxes(1, 2)
    return TibBasis(sections, order), linalg.block_diag(*turns * np.column_stack([c0 * c1, c1])[:, None])
