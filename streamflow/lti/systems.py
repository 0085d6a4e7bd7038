"""The two kinds of discrete-time system: state space and finite impulse response. Both are immutable."""

from dataclasses import dataclass
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from streamflow.arrays import Array, frozen_array
from streamflow.errors import InputError
from streamflow.lti.scaling import evenly_scaled
from streamflow.storable import storable

MAX_SHIFT_STATES = 4096
_STRIDE = 128
_HARMLESS_POWER = 4.0  # the largest entry of a power of `a` that is used; its rounding error grows with the square


def _dense(matrix: Any) -> Any:
    if not hasattr(matrix, "toarray"):
        return matrix
    if max(matrix.shape) > MAX_SHIFT_STATES:
        raise InputError(f"a sparse matrix is shaped {matrix.shape}; the limit is {MAX_SHIFT_STATES} states")
    return matrix.toarray()


@storable("state_space")
@dataclass(frozen=True, eq=False, init=False)
class StateSpace:
    """`x' = a x + b u`, `y = c x + d u`, real or complex. `d` defaults to zero."""

    a: Array
    b: Array
    c: Array
    d: Array

    def __init__(self, a: ArrayLike, b: ArrayLike, c: ArrayLike, d: ArrayLike | None = None) -> None:
        a, b, c, d = (_dense(matrix) for matrix in (a, b, c, d))
        a, b, c = (np.atleast_2d(frozen_array(m, name)) for m, name in ((a, "A"), (b, "B"), (c, "C")))
        d = np.atleast_2d(frozen_array(np.zeros((c.shape[0], b.shape[-1])) if d is None else d, "D"))
        n, (p, m) = len(a), d.shape[-2:]
        if (a.shape, b.shape, c.shape, d.shape) != ((n, n), (n, m), (p, n), (p, m)):
            raise InputError(
                f"A {a.shape}, B {b.shape}, C {c.shape} and D {d.shape} do not fit together: "
                "they must be (n, n), (n, inputs), (outputs, n) and (outputs, inputs)"
            )
        vars(self).update(a=a, b=b, c=c, d=d)

    @property
    def order(self) -> int:
        return len(self.a)

    @property
    def inputs(self) -> int:
        return self.d.shape[1]

    @property
    def outputs(self) -> int:
        return self.d.shape[0]

    @property
    def is_real(self) -> bool:
        return not any(np.iscomplexobj(m) for m in (self.a, self.b, self.c, self.d))

    def poles(self) -> Array:
        return np.linalg.eigvals(self.a.T if _is_cascade(self.a) else self.a)

    def impulse_response(self, length: int) -> Array:
        """`d, cb, cab, ...`, shaped (length, outputs, inputs)."""
        kind = np.result_type(self.a, self.b, self.c, self.d)
        # A power of `a` pays only for long responses.
        stride, leap = _safe_power(self.a, min(_STRIDE, 1 + length // max(self.order, 1)))
        rows = np.empty((stride, self.outputs, self.order), kind)
        rows[0] = self.c
        for k in range(1, stride):
            rows[k] = rows[k - 1].dot(self.a)
        out = np.empty((length + stride + 1, self.outputs, self.inputs), kind)
        out[0], reached = self.d, self.b
        stacked = rows.reshape(stride * self.outputs, self.order)
        for start in range(1, length, stride):
            out[start : start + stride] = stacked.dot(reached).reshape(stride, self.outputs, self.inputs)
            reached = leap.dot(reached)
        return out[:length]

    def frequency_response(self, omega: ArrayLike) -> Array:
        """`d + c (zI - a)^-1 b` at `z = exp(j omega)`, omega in radians a sample: (len(omega), outputs, inputs)."""
        return transfer_function(self, np.exp(1j * np.atleast_1d(np.asarray(omega, float))))

    def to_state_space(self) -> "StateSpace":
        return self


def _is_cascade(a: Array) -> bool:
    """Transposed, such an `a` is nearly in Schur form already; as it stands, bad scaling would move its poles."""
    return not np.triu(a, 2).any()


def schur_form(a: Array) -> tuple[Array, Array]:
    """The upper (quasi-)triangular T and the unitary Q of `a = Q T Q*`. A cascade's sections are not mixed."""
    from scipy import linalg

    if not _is_cascade(a):
        return linalg.schur(a)
    t, q = linalg.schur(a.T)
    return t.T[::-1, ::-1], q.conj()[:, ::-1]


def _safe_power(a: Array, most: int) -> tuple[int, Array]:
    """An exponent up to `most`, and that power. Powers that swell, as a companion matrix's do, cancel when applied."""
    exponent, power = 1, a
    while 2 * exponent <= most and np.abs(power).max(initial=0) <= _HARMLESS_POWER:
        exponent, power = 2 * exponent, power @ power
    return (exponent, power) if np.abs(power).max(initial=0) <= _HARMLESS_POWER else (1, a)


def transfer_function(system: StateSpace, points: Array) -> Array:
    """`d + c (zI - a)^-1 b` at each complex z of `points`, through the Schur form: (points, outputs, inputs)."""
    if not system.order:
        return np.tile(system.d.astype(complex), (len(points), 1, 1))
    a, b, c = evenly_scaled(system.a, system.b, system.c)
    t, q = schur_form(a.astype(complex))
    b = q.conj().T @ b
    x = np.zeros((system.order, len(points), system.inputs), complex)
    for k in range(system.order - 1, -1, -1):
        x[k] = (b[k] + np.tensordot(t[k, k + 1 :], x[k + 1 :], 1)) / (points - t[k, k])[:, None]
    return system.d + np.tensordot(c @ q, x, 1).transpose(1, 0, 2)


@storable("fir")
@dataclass(frozen=True, eq=False, init=False)
class Fir:
    """A finite response. `taps` is (time, outputs, inputs); missing trailing axes have length 1."""

    taps: Array

    def __init__(self, taps: ArrayLike) -> None:
        taps = frozen_array(taps, "the response")
        if not 1 <= taps.ndim <= 3 or not taps.size:
            raise InputError(f"a response must be shaped (time, outputs, inputs) and not be empty; got {taps.shape}")
        vars(self).update(taps=taps.reshape(taps.shape + (1,) * (3 - taps.ndim)))

    @property
    def order(self) -> int:
        """The number of states of `to_state_space()`."""
        return (len(self.taps) - 1) * self.inputs

    @property
    def inputs(self) -> int:
        return self.taps.shape[2]

    @property
    def outputs(self) -> int:
        return self.taps.shape[1]

    @property
    def is_real(self) -> bool:
        return not np.iscomplexobj(self.taps)

    def impulse_response(self, length: int) -> Array:
        out = np.zeros((length, self.outputs, self.inputs), self.taps.dtype)
        out[: len(self.taps)] = self.taps[:length]
        return out

    def frequency_response(self, omega: ArrayLike) -> Array:
        """The response at omega, in radians a sample: (len(omega), outputs, inputs)."""
        w = np.atleast_1d(np.asarray(omega, float))
        phases = np.exp(-1j * np.outer(w, np.arange(_STRIDE)))
        out = np.zeros((len(w), self.outputs, self.inputs), complex)
        for start in range(0, len(self.taps), _STRIDE):
            part = self.taps[start : start + _STRIDE]
            out += np.exp(-1j * w * start)[:, None, None] * np.tensordot(phases[:, : len(part)], part, 1)
        return out

    def to_state_space(self) -> StateSpace:
        """The shift register: the TIB system whose poles are all zero."""
        n, m = self.order, self.inputs
        if n > MAX_SHIFT_STATES:
            raise InputError(
                f"a response of {len(self.taps)} taps needs {n} states, over the limit of {MAX_SHIFT_STATES}: "
                "reduce it first, or keep it as an FIR"
            )
        c = self.taps[1:].transpose(1, 0, 2).reshape(self.outputs, n)
        return StateSpace(np.eye(n, k=-m), np.eye(n, m), c, self.taps[0])


System = StateSpace | Fir
