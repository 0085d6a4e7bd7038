"""Sections 2.4 and 2.6 of Yu's dissertation, against dense computations."""

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from numpy.testing import assert_allclose
from scipy import linalg
from systems_for_tests import OMEGA, dense_response, gap, random_array, systems

from streamflow import InputError
from streamflow.lti import StateSpace, forms, to_tib

Z = np.exp(1j * OMEGA)


@given(systems(), st.sampled_from(["right", "left"]))
def test_a_stable_system_is_an_anticausal_one_times_a_lossless_one_of_its_degree(system, side):
    factors = forms.douglas_shapiro_shields(system, side)
    g, p = dense_response(factors.lossless, Z), dense_response(factors.anticausal, 1 / Z)
    assert gap(p @ g if side == "right" else g @ p, dense_response(system, Z)) < 1e-9
    assert np.abs(g @ g.conj().swapaxes(1, 2) - np.eye(g.shape[1])).max() < 1e-10
    assert factors.lossless.order == system.order
    assert np.abs(factors.anticausal.poles()).max() == pytest.approx(0.9)


@pytest.mark.parametrize(
    ("system", "degree"),
    [([2.0], 0), ([1, 2, 3], 2), (StateSpace(0.5 * np.eye(3), np.ones((3, 1)), np.ones((1, 3))), 1)],
)
def test_the_lossless_factor_has_the_mcmillan_degree(system, degree):
    assert forms.douglas_shapiro_shields(system).lossless.order == degree


@st.composite
def low_grade_matrices(draw):
    rng, real = np.random.default_rng(draw(st.integers(0, 999))), draw(st.booleans())
    n, d = draw(st.integers(1, 14)), draw(st.integers(0, 3))
    below = np.tril(random_array(rng, (n, d), real) @ random_array(rng, (d, n), real), -1)
    return 10.0 ** draw(st.integers(-9, 9)) * (below + np.triu(np.tril(random_array(rng, (n, n), real), 2)))


def dense_grade(matrix):
    floor = 1e-11 * linalg.norm(matrix, 2)
    return max((np.linalg.matrix_rank(matrix[k:, :k], floor) for k in range(1, len(matrix))), default=0)


@given(low_grade_matrices())
def test_a_low_grade_matrix_is_a_ratio_of_bands(matrix):
    d = dense_grade(matrix)
    assert forms.grades(matrix) == (d, dense_grade(matrix.T))
    lower, band = (each.toarray() for each in forms.low_grade_fraction(matrix))
    assert gap(linalg.solve_triangular(lower, band, lower=True), matrix) < 1e-9
    assert np.all(np.array([linalg.bandwidth(lower), linalg.bandwidth(band)]) <= [[d, 0], [d, 2]])


@given(low_grade_matrices())
def test_a_low_grade_matrix_is_a_ratio_of_subblock_products(matrix):
    fraction = forms.subblock_fraction(matrix)
    below, above = fraction.denominator.to_dense(), fraction.numerator.to_dense()
    assert gap(below.conj().T @ above @ fraction.triangle, matrix) < 1e-12
    assert fraction.numerator.order == dense_grade(matrix)
    assert forms.grades(above).upper <= fraction.numerator.order


@given(systems(4))
def test_theorems_10_and_19_a_tib_system_has_the_grade_of_its_inputs(system):
    basis = to_tib(StateSpace(system.a + 0j, system.b, system.c))[0]
    assert forms.grades(basis.a) == (min(system.inputs, system.order // 2), 0)
    unitary = linalg.qr(np.tril(basis.a) + np.eye(system.order))[0]
    assert len(set(forms.grades(unitary, 1e-10))) == 1
    assert_allclose(forms.subblock_fraction(unitary).triangle, np.eye(system.order), atol=1e-10)


def test_a_matrix_with_no_band_fraction_still_has_one_of_subblocks():
    shift = np.roll(np.eye(6), 1, axis=1)
    with pytest.raises(InputError, match="row 6 is no combination"):
        forms.low_grade_fraction(shift)
    fraction = forms.subblock_fraction(shift)
    assert_allclose(fraction.denominator.to_dense() @ shift, fraction.numerator.to_dense(), atol=1e-15)


@pytest.mark.parametrize(
    ("call", "message"),
    [
        (lambda: forms.grades(np.ones((2, 3))), "must be square"),
        (lambda: forms.grades(np.eye(2), 2), "is relative"),
        (lambda: forms.douglas_shapiro_shields(StateSpace(2, 1, 1)), "unstable"),
        (lambda: forms.douglas_shapiro_shields([1, 2], "both"), "'right' or 'left'"),
    ],
)
def test_bad_input_is_named(call, message):
    with pytest.raises(InputError, match=message):
        call()
