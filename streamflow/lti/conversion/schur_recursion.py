"""From polynomials to the normalised tapped lattice: equations 103 to 120 of Yu's dissertation.

Where poles crowd together the recursion cancels most of its digits, so it runs in decimal arithmetic of high precision.
The lattice is then that of the coefficients exactly as given, and so is the verdict on stability.
"""

import decimal
from typing import NamedTuple

import numpy as np

from streamflow.arrays import Array
from streamflow.errors import InputError
from streamflow.lti.systems import StateSpace

_DIGITS = 100  # the recursion loses about twice the 16 digits that a denominator in double precision can cancel

_decimals = np.frompyfunc(decimal.Decimal, 1, 1)


class UnstableDenominator(InputError):
    """A root lies on or outside the unit circle."""


class Rotations(NamedTuple):
    """The arrays of a `Lattice`."""

    sines: Array
    cosines: Array
    taps: Array


def schur_recursion(numerators: Array, denominator: Array) -> Rotations:
    """The lattice of `numerators` (outputs, n + 1) over `denominator` (n + 1,), in rising powers of 1/z."""
    n, real = len(denominator) - 1, np.isrealobj(numerators) and np.isrealobj(denominator)
    sines, cosines, taps = np.zeros(n, complex), np.zeros(n), np.zeros(numerators.shape, complex)
    with decimal.localcontext(decimal.Context(prec=_DIGITS)):
        rest, d = _parts(numerators, real), _parts(denominator[None], real)
        phase = _conjugate(d[..., :1])  # makes the leading coefficient real, as it then stays
        rest, d = _product(phase, rest), _product(phase, d)
        for k in range(n, -1, -1):
            leading, mirrored = d[0, 0, 0], _conjugate(d[..., ::-1])
            tap, sine = rest[..., k:] / leading, mirrored[..., :1] / leading
            taps[:, k] = _rounded(tap)[:, 0]
            if not k:
                break
            if (power := np.sum(sine * sine)) >= 1:
                raise UnstableDenominator(
                    f"the denominator is unstable: reflection coefficient {k} has modulus {float(power.sqrt()):.6g}"
                )
            cosine = (1 - power).sqrt()
            sines[k - 1], cosines[k - 1] = _rounded(sine).item(), float(cosine)
            rest = (rest - _product(tap, mirrored))[..., :k]
            d = ((d - _product(_conjugate(sine), mirrored)) / cosine if power else d)[..., :k]
    if real:
        sines, taps = sines.real, taps.real
    return Rotations(sines[:, None], cosines[:, None], taps)


def _parts(values: Array, real: bool) -> Array:
    """Decimals, with the real part and any imaginary part along a new first axis."""
    return _decimals(np.stack([values] if real else [values.real, values.imag]))


def _rounded(parts: Array) -> Array:
    values = parts.astype(float)
    return values[0] if len(parts) == 1 else values[0] + 1j * values[1]


def _conjugate(parts: Array) -> Array:
    return parts if len(parts) == 1 else np.stack([parts[0], -parts[1]])


def _product(x: Array, y: Array) -> Array:
    return x * y if len(x) == 1 else np.stack([x[0] * y[0] - x[1] * y[1], x[0] * y[1] + x[1] * y[0]])


def turns(order: int, inputs: int) -> list[tuple[int, int, int]]:
    """Row, column and plane of each rotation of a lattice, in the order in which the signal meets them."""
    n, m = order, inputs
    return [(r, k, r + 1 - m + k) for r in range(n + m - 2, -1, -1) for k in range(max(m - 1 - r, 0), m)]


def turn(sine: complex, cosine: complex) -> Array:
    return np.array([[-np.conj(sine), np.conj(cosine)], [cosine, sine]])


def lattice_system(lattice: Rotations) -> StateSpace:
    """The input balanced realization in the lattice's own states."""
    sines, cosines, taps = lattice
    m = sines.shape[1]
    n = taps.shape[1] - m
    q = np.eye(n + m, dtype=np.result_type(sines, cosines))
    for r, k, j in turns(n, m):
        q[j : j + 2] = turn(sines[r, k], cosines[r, k]) @ q[j : j + 2]
    read = taps @ q
    return StateSpace(q[:n, :n], q[:n, n:], read[:, :n], read[:, n:])
