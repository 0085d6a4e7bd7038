import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from varying_for_tests import close, hankel_ranks, makers

from streamflow.errors import InputError
from streamflow.timevarying import from_banded, from_dense


@given(makers)
def test_a_dense_matrix_gets_as_many_states_as_its_hankel_blocks_have_rank(make):
    original, dense = make.mixed()
    system = from_dense(dense, original.inputs, original.outputs)
    close(system.to_dense(), dense)
    assert system.orders.tolist() == hankel_ranks(dense, system)
    assert system.anticausal_orders.tolist() == hankel_ranks(dense.T, system.transpose())


def test_a_rectangular_matrix_goes_on_with_empty_steps(rng):
    dense = rng.standard_normal((9, 4))
    system = from_dense(dense, inputs=2, outputs=3)
    assert system.inputs.tolist() == [2, 2, 0]
    close(system.to_dense(), dense)


def test_the_tolerance_trades_states_for_error():
    dense = 1 / (1 + np.abs(np.subtract.outer(np.arange(80), np.arange(80))))
    loose, tight = from_dense(dense, tolerance=1e-4), from_dense(dense)
    assert loose.orders.max() <= 6 < tight.orders.max()
    assert 1e-7 < np.abs(loose.to_dense() - dense).max() < 1e-3


@given(makers, st.integers(0, 4), st.integers(0, 4), st.integers(-3, 1))
def test_bands_are_read_as_scipy_stores_them(make, lower, upper, more_rows):
    bands, rows = make.array(lower + upper + 1, make.steps), max(0, make.steps + more_rows)
    dense = np.zeros((rows, make.steps), bands.dtype)
    for i, j in np.ndindex(dense.shape):
        if -upper <= i - j <= lower:
            dense[i, j] = bands[upper + i - j, j]
    system = from_banded((lower, upper), bands, rows)
    close(system.to_dense(), dense)
    assert system.orders.max() <= lower
    assert system.anticausal_orders.max() <= upper


@pytest.mark.parametrize(
    ("attempt", "message"),
    [
        (lambda: from_dense(np.ones(3)), "two axes"),
        (lambda: from_dense(np.eye(3), inputs=2), "add up to 2"),
        (lambda: from_dense(np.eye(3), inputs=0), "positive whole number"),
        (lambda: from_dense(np.eye(3), outputs=[4, -1]), "whole numbers"),
        (lambda: from_dense(np.eye(3), tolerance=-1), "tolerance"),
        (lambda: from_banded((1, 1), np.ones((2, 5))), r"\(3, columns\)"),
        (lambda: from_banded(1, np.ones((2, 5))), "pair"),
        (lambda: from_banded((0.5, 0), np.ones((2, 5))), "whole number"),
    ],
)
def test_bad_matrices_are_refused(attempt, message):
    with pytest.raises(InputError, match=message):
        attempt()
