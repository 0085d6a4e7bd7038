"""Random time-varying systems, each with the dense matrix that its definition gives."""

import numpy as np
from hypothesis import strategies as st

from streamflow.timevarying import TimeVaryingSystem


class Maker:
    """Draws systems of one length, real or complex, whose dimensions vary and may be zero."""

    def __init__(self, seed, steps, is_complex):
        self.rng, self.steps, self.is_complex = np.random.default_rng(seed), steps, is_complex

    def __repr__(self):
        return f"Maker(steps={self.steps}, is_complex={self.is_complex})"

    def array(self, *shape):
        real = self.rng.standard_normal(shape)
        return real + 1j * self.rng.standard_normal(shape) if self.is_complex else real

    def sizes(self, most=3):
        return self.rng.integers(0, most + 1, self.steps)

    def one_way(self, outputs=None, inputs=None, anticausal=False, states=3):
        outputs = self.sizes() if outputs is None else outputs
        inputs = self.sizes() if inputs is None else inputs
        orders = self.rng.integers(0, states + 1, self.steps + 1)
        entering, leaving = (orders[1:], orders[:-1]) if anticausal else (orders[:-1], orders[1:])
        a = [self.array(r, c) * 0.7 / np.sqrt(max(r, c, 1)) for r, c in zip(leaving, entering, strict=True)]
        b, c, d = (
            [self.array(r, c) for r, c in zip(rows, columns, strict=True)]
            for rows, columns in ((leaving, inputs), (outputs, entering), (outputs, inputs))
        )
        return TimeVaryingSystem(a, b, c, d, anticausal=anticausal), dense_of(a, b, c, d, anticausal)

    def mixed(self, outputs=None, inputs=None, states=3):
        lower, dense_lower = self.one_way(outputs, inputs, states=states)
        upper, dense_upper = self.one_way(lower.outputs, lower.inputs, anticausal=True, states=states)
        return lower + upper, dense_lower + dense_upper

    def deficient(self, causal=False):
        """A product through a narrow middle."""
        draw, middle = self.one_way if causal else self.mixed, self.sizes(1)
        (left, dense_left), (right, dense_right) = draw(None, middle), draw(middle, None)
        return left @ right, dense_left @ dense_right


makers = st.builds(Maker, st.integers(0, 2**32), st.sampled_from([1, 2, 3, 6, 11, 16]), st.booleans())


def dense_of(a, b, c, d, anticausal=False):
    tops, lefts = edges([m.shape[0] for m in d]), edges([m.shape[1] for m in d])
    dense = np.zeros((tops[-1], lefts[-1]), np.result_type(*a, *b, *c, *d))
    for j in range(len(d)):
        columns, state = slice(lefts[j], lefts[j + 1]), b[j]
        dense[tops[j] : tops[j + 1], columns] = d[j]
        for i in range(j - 1, -1, -1) if anticausal else range(j + 1, len(d)):
            dense[tops[i] : tops[i + 1], columns], state = c[i] @ state, a[i] @ state
    return dense


def edges(sizes):
    return np.append(0, np.cumsum(sizes)).astype(int)


def singular_values(matrix):
    return np.linalg.svd(matrix, compute_uv=False)


def hankel_values(dense, system):
    """The singular values of the block below and to the left of each place between steps."""
    cuts = zip(edges(system.outputs), edges(system.inputs), strict=True)
    return [singular_values(dense[top:, :left]) for top, left in cuts]


def hankel_ranks(dense, system, floor=1e-10):
    return [int(np.sum(values > floor)) for values in hankel_values(dense, system)]


def close(ours, theirs, tolerance=1e-11):
    scale = max(1.0, np.abs(theirs).max(initial=0.0))
    np.testing.assert_allclose(ours, theirs, rtol=0, atol=tolerance * scale)
    assert np.shape(ours) == np.shape(theirs)


def stage_matrix(system, step):
    a, b, c, d = system.stage(step)
    return np.block([[a, b], [c, d]])
