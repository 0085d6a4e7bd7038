"""Random stable systems, and dense computations to check reductions against."""

import numpy as np
from hypothesis import strategies as st
from scipy import linalg

from streamflow.lti import StateSpace


def random_array(rng, shape, real=True):
    return rng.standard_normal(shape) if real else rng.standard_normal(shape) + 1j * rng.standard_normal(shape)


def random_system(rng, order, inputs, outputs, real=True, radius=0.9):
    a = random_array(rng, (order, order), real)
    rest = (random_array(rng, shape, real) for shape in ((order, inputs), (outputs, order), (outputs, inputs)))
    return StateSpace(a * radius / np.abs(linalg.eigvals(a)).max(), *rest)


def systems(least_order=1):
    sizes = st.integers(least_order, 10), st.integers(1, 3), st.integers(1, 3)
    return st.builds(random_system, st.integers(0, 10**6).map(np.random.default_rng), *sizes, st.booleans())


def dense_hankel(taps):
    n, p, m = taps[1:].shape
    padded = np.concatenate([taps[1:], np.zeros_like(taps[1:])])
    return padded[np.add.outer(np.arange(n), np.arange(n))].transpose(0, 2, 1, 3).reshape(n * p, n * m)


def dense_hankel_values(system):
    """From SciPy's Lyapunov solver and symmetric square roots: good to about 1e-8 of the largest."""

    def root(a, b):
        values, vectors = linalg.eigh(linalg.solve_discrete_lyapunov(a + 0j, b @ b.conj().T))
        return vectors * np.sqrt(np.maximum(values, 0))

    s = system.to_state_space()
    return linalg.svdvals(root(s.a.conj().T, s.c.conj().T).conj().T @ root(s.a, s.b))


def difference(one, other):
    one, other = one.to_state_space(), other.to_state_space()
    a, b = linalg.block_diag(one.a, other.a), np.vstack([one.b, other.b])
    return StateSpace(a, b, np.hstack([one.c, -other.c]), one.d - other.d)


def relative_error(model, original, length=2000):
    wanted = original.impulse_response(length)
    return linalg.norm(model.impulse_response(length) - wanted) / linalg.norm(wanted)


def pink_noise_taps(length=1000):
    """The 2x2 response of Example 36 in Yu's dissertation."""
    taps = np.zeros((length + 1, 2, 2))
    taps[1:] = np.arange(1.0, length + 1)[:, None, None] ** -np.array([[0.5, 1], [1.5, 2]])
    return taps


OMEGA = np.linspace(0.02, 3.1, 37)


def dense_response(system, points=None):
    """`d + c (zI - a)^-1 b` by one linear solve a point; by default on the unit circle."""
    points = np.exp(1j * OMEGA) if points is None else points
    gaps = points[:, None, None] * np.eye(system.order) - system.a
    return system.d + system.c @ np.linalg.solve(gaps, system.b[None] + 0j)


def gap(got, wanted):
    return linalg.norm(np.ravel(got) - np.ravel(wanted)) / linalg.norm(np.ravel(wanted))


def in_units(system, units):
    """The same system, with each state in a unit of its own."""
    return type(system)(system.a * units / units[:, None], system.b / units[:, None], system.c * units, system.d)


def with_poles(rng, blocks, inputs=2, outputs=2):
    """A system with these diagonal blocks of `a`, in turned coordinates."""
    a = linalg.block_diag(*blocks)
    q = linalg.qr(rng.standard_normal(a.shape))[0]
    b, c, d = (rng.standard_normal(shape) for shape in ((len(a), inputs), (outputs, len(a)), (outputs, inputs)))
    return StateSpace(q @ a @ q.T, b, c, d)
