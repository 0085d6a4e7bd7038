import subprocess
import sys

import numpy as np
import pytest
from hypothesis import given
from scipy.sparse.linalg import lsqr
from varying_for_tests import Maker, close, dense_of, edges, makers

from streamflow.errors import InputError
from streamflow.timevarying import TimeVaryingSystem, from_banded


@given(makers)
def test_multiplying_a_signal_matches_the_dense_matrix(make):
    system, dense = make.mixed()
    vector, columns, rows = make.array(dense.shape[1]), make.array(dense.shape[1], 11), make.array(2, len(dense))
    close(system.to_dense(), dense)
    close(system @ vector, dense @ vector)
    close(system @ (1j * columns), dense @ (1j * columns))
    close(rows @ system, rows @ dense)


@given(makers)
def test_sums_and_multiples_match_the_dense_ones(make):
    one, dense_one = make.mixed()
    make.is_complex = not make.is_complex
    two, dense_two = make.mixed(one.outputs, one.inputs)
    close((one + two).to_dense(), dense_one + dense_two)
    close((np.float64(2) * one - two * 3j).to_dense(), 2 * dense_one - 3j * dense_two)


@given(makers)
def test_a_product_matches_the_dense_one_with_the_states_of_both_factors(make):
    left, dense_left = make.mixed()
    right, dense_right = make.mixed(left.inputs)
    product = left @ right
    close(product.to_dense(), dense_left @ dense_right)
    assert np.array_equal(product.orders, left.orders + right.orders)
    assert np.array_equal(product.anticausal_orders, left.anticausal_orders + right.anticausal_orders)


@given(makers)
def test_transposes_and_triangles_match_the_dense_ones(make):
    system, dense = make.mixed()
    close(system.transpose().to_dense(), dense.T)
    close(system.adjoint().to_dense(), dense.conj().T)
    close((system.adjoint() @ system).to_dense(), dense.conj().T @ dense)
    step = np.arange(system.steps)
    lower = np.repeat(step, system.outputs)[:, None] >= np.repeat(step, system.inputs)
    close(system.causal_part().to_dense(), dense * lower)
    close(system.anticausal_part().to_dense(), dense * ~lower)


@given(makers)
def test_the_stages_that_a_system_shows_rebuild_it(make):
    system, dense = make.mixed()
    system, steps = system.adjoint(), range(make.steps)
    lower = dense_of(*zip(*(system.stage(k) for k in steps), strict=True))
    upper = dense_of(*zip(*(system.stage(k, anticausal=True) for k in steps), strict=True), anticausal=True)
    close(lower + upper, dense.conj().T)
    assert system.shape == (edges(system.outputs)[-1], edges(system.inputs)[-1])


@pytest.mark.parametrize("is_complex", [False, True])
def test_stacked_arrays_with_many_states_make_the_same_system_as_lists(is_complex):
    make = Maker(0, 9, is_complex)
    a, b, c, d = make.array(9, 19, 19) / 6, make.array(9, 19, 2), make.array(9, 3, 19), make.array(9, 3, 2)
    system, dense = TimeVaryingSystem(a, b, c, d), dense_of(a, b, c, d)
    a[:] = 0
    close((system @ system.adjoint()).to_dense(), dense @ dense.conj().T)


def test_scipy_solves_with_the_linear_operator():
    make = Maker(1, 12, True)
    system, dense = make.mixed(np.full(12, 2), np.ones(12, int))
    signal = make.array(24)
    found = lsqr(system.to_linear_operator(), signal, atol=1e-14, btol=1e-14, iter_lim=500)[0]
    close(found, np.linalg.lstsq(dense, signal)[0], 1e-9)


ONE, TWO = np.ones((1, 1)), np.ones((2, 2))
THREE_STEPS = np.ones((1, 3))


@pytest.mark.parametrize(
    ("attempt", "message"),
    [
        (lambda: TimeVaryingSystem([], [], [], []), "no steps"),
        (lambda: TimeVaryingSystem(TWO, ONE, ONE, ONE), "list of matrices"),
        (lambda: TimeVaryingSystem([ONE], [ONE], [ONE], [ONE, ONE]), "must agree"),
        (lambda: TimeVaryingSystem([ONE, TWO], [ONE] * 2, [ONE] * 2, [ONE] * 2), "at step 1"),
        (lambda: TimeVaryingSystem([ONE, [[1, 1]]], [1, 1], [1, [[1, 1]]], [1, 1]), "between steps 0 and 1"),
        (lambda: TimeVaryingSystem([1, np.nan], [1, 1], [1, 1], [1, 1]), "A at step 1 .* not finite"),
        (lambda: from_banded((0, 0), THREE_STEPS) @ np.ones(4), "3 inputs"),
        (lambda: from_banded((0, 0), THREE_STEPS) @ np.ones((1, 3)), "ravel"),
        (lambda: from_banded((0, 0), THREE_STEPS) + from_banded((0, 0), ONE), "3 and 1 steps"),
        (lambda: from_banded((0, 0), THREE_STEPS) @ from_banded((0, 0), THREE_STEPS, 2), "step 2 has 1"),
        (lambda: from_banded((0, 0), THREE_STEPS).stage(3), "no step 3"),
        (lambda: from_banded((0, 0), np.ones((1, 20000))).to_dense(), "over the limit"),
    ],
)
def test_what_does_not_fit_is_refused_with_the_place(attempt, message):
    with pytest.raises(InputError, match=message):
        attempt()


def test_importing_the_package_loads_neither_numba_nor_scipy():
    code = "import sys, streamflow.timevarying; print(sorted({'numba', 'scipy'} & set(sys.modules)))"
    assert subprocess.run([sys.executable, "-c", code], capture_output=True, text=True, check=True).stdout == "[]\n"
