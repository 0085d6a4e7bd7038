"""Between poles with null vectors and lossless sections: Theorem 18 of Yu's dissertation, and its real form.

A null vector is a direction in the signal that reaches its section, so it depends on what the sections before pass
on. Complex sections are the paper's. Real ones are fixed by passing a constant input on unchanged.
"""

import numpy as np

from streamflow.arrays import Array
from streamflow.lti.balancing.square_roots import lossless_sections, pole_section

_REAL = 1e-15
_CONJUGATE = 1e-12


def real_sections(w: Array, u: Array) -> list[Array] | None:
    """Real sections of one and two states, or None if the poles and null vectors have no real form."""
    sections: list[Array] = []
    lone: list[Array] = []
    unused = np.ones(len(w), bool)
    for k, pole in enumerate(w):
        if not unused[k]:
            continue
        unused[k] = False
        if abs(pole.imag) <= _REAL:
            if np.abs(u[k].imag).max() > _REAL:
                return None
            lone.append(pole_section(pole.real, u[k].real))
            if len(lone) == 2:
                sections, lone = sections + lone, []
            continue
        distance = np.where(unused, np.abs(w - pole.conjugate()), np.inf)
        if distance.min() > _CONJUGATE:
            return None
        unused[np.argmin(distance)] = False
        sections.append(_conjugate_section(pole, u[k]))
    return sections + lone


def _conjugate_section(pole: complex, null_vector: Array) -> Array:
    """The real section for a pole and its conjugate that passes a constant input on unchanged."""
    a = np.array([[pole.real, -pole.imag], [pole.imag, pole.real]])
    section = lossless_sections(a, np.array([null_vector.real, -null_vector.imag]))[0][0]
    section[2:] = _constant_gain(section).T @ section[2:]
    return section


def _constant_gain(section: Array) -> Array:
    """The transfer function at z = 1 of a real section with two states, made orthogonal to rounding."""
    states = np.linalg.solve(np.eye(2) - section[:2, :2], section[:2, 2:])
    left, _, right = np.linalg.svd(section[2:, 2:] + section[2:, :2] @ states)
    return left @ right


def complex_null_vectors(a: Array, b: Array) -> Array:
    """Each section is rotated out of the pair in turn. Unlike equation 219, that never divides by a pole."""
    vectors = np.empty_like(b)
    for k in range(len(a)):
        vectors[k] = b[0].conj() / np.linalg.norm(b[0])
        b = np.column_stack([a[k + 1 :, k], b[1:]]) @ pole_section(a[k, k], vectors[k])[1:].conj().T
    return vectors


def real_null_vectors(sections: Array, poles: Array) -> Array:
    """The null vectors for `real_sections`. A conjugate pair gets a vector and its conjugate."""
    m = sections.shape[1] - 2
    vectors, gain = np.empty((len(poles), m), complex), np.eye(m)
    for k, given in zip(range(0, len(poles), 2), sections, strict=True):
        section = np.hstack([given[:, :2], given[:, 2:] @ gain])
        if k + 1 == len(poles):
            vectors[k] = section[0, 2:]
            break
        paired = abs(poles[k].imag) > _REAL
        left = np.linalg.svd(section[:2, :2] - (poles[k] if paired else poles[k].real) * np.eye(2))[0][:, ::-1]
        a, b = left.conj().T @ section[:2, :2] @ left, left.conj().T @ section[:2, 2:]
        vectors[k : k + 2] = [b[0].conj(), b[0]] if paired else complex_null_vectors(a, b)
        gain = _constant_gain(section)
    return vectors / np.linalg.norm(vectors, axis=1, keepdims=True)
