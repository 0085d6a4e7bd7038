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
