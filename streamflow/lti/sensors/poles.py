"""Stable poles as free angles, two for each lattice section: `tanh` of an angle is a reflection coefficient."""

import cmath

import numpy as np
from scipy import linalg

from streamflow.arrays import Array


def denominators(angles: Array) -> list[Array]:
    """Each section's monic polynomial. With an odd order the last is of degree one."""
    k = np.tanh(angles)
    pairs = [np.array([1, k[i] * (1 + k[i + 1]), k[i + 1]]) for i in range(0, len(k) - 1, 2)]
    return pairs + [np.array([1, last]) for last in k[2 * len(pairs) :]]


def roots(polynomial: Array) -> Array:
    """Of a section's polynomial: as `np.roots`, in a tenth of the time."""
    if len(polynomial) == 2:
        return -polynomial[1:]
    middle = -polynomial[1] / 2
    half_gap = cmath.sqrt(middle * middle - polynomial[2])
    return np.array([middle + half_gap, middle - half_gap])


def lattice_sections(angles: Array) -> Array:
    """The sections of the one-input `TibBasis` with these poles."""
    k, c = np.tanh(angles), 1 / np.cosh(angles)
    sections = [
        [[-k1 * k2, -k2 * c1, c2], [c1, -k1, 0], [c2 * k1, c2 * c1, k2]]
        for k1, k2, c1, c2 in zip(k[::2], k[1::2], c[::2], c[1::2], strict=False)
    ]
    if len(k) % 2:
        sections.append([[-k[-1], 0, c[-1]], [0, 1, 0], [c[-1], 0, k[-1]]])
    return np.array(sections, float).reshape(-1, 3, 3)


def angles_of(poles: Array, radius: float) -> Array:
    """The angles for poles in conjugate pairs, those outside the radius reflected into it."""
    size = np.maximum(np.abs(poles), 1e-300)
    poles = poles * (np.minimum(np.minimum(size, 1 / size), radius) / size)
    real, upper = np.sort(poles[poles.imag == 0].real)[::-1], poles[poles.imag > 0]
    pairs = [(2 * p.real, abs(p) ** 2) for p in upper]
    pairs += [(p + q, p * q) for p, q in zip(real[::2], real[1::2], strict=False)]
    k = [value for total, product in pairs for value in (-total / (1 + product), product)]
    return np.arctanh(np.clip(k + [-real[-1]] * (len(real) % 2) if len(real) else k, -1 + 1e-15, 1 - 1e-15))


def within(angles: Array, radius: float) -> Array:
    """The angles with every pole outside the radius pulled in to it."""
    angles = np.clip(angles, -17, 17)
    for k, polynomial in enumerate(denominators(angles)):
        a1, a2 = polynomial[1], polynomial[2:].sum()
        if abs(a2) > radius**2 or abs(a1) * radius > radius**2 + a2:
            angles[2 * k : 2 * k + 2] = angles_of(roots(polynomial), radius)
    return angles


def stabilised(a: Array, radius: float) -> Array:
    """The matrix with every pole outside the radius reflected into it, and the others left alone."""
    t, q = linalg.schur(a) if len(a) else (a, a)
    start = 0
    while start < len(t):
        size = 2 if start + 1 < len(t) and t[start + 1, start] else 1
        block = t[start : start + size, start : start + size]
        own = abs(np.linalg.det(block)) ** (1 / size)
        if own > radius:
            block *= min(1 / own, radius) / own
        start += size
    return q @ t @ q.T
