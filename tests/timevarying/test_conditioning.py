"""Badly scaled, nearly singular and rank-deficient matrices: every answer is right, warned or refused."""

import warnings

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from scipy import linalg
from varying_for_tests import Maker, singular_values

from streamflow import timevarying as tv
from streamflow.errors import InputError, StreamflowWarning

seeds = st.integers(0, 2**32)


def unless_told(function):
    with warnings.catch_warnings(record=True) as told:
        warnings.simplefilter("always", StreamflowWarning)
        try:
            result = function()
        except InputError:
            return None
    return None if told else result


def error(ours, theirs):
    return np.abs(ours - theirs).max() / np.abs(theirs).max()


def well_conditioned(rng, size):
    """A band, a band with no diagonal, a kernel that decays, or a diagonal plus a matrix of rank two."""
    kind, distance = rng.integers(4), np.abs(np.subtract.outer(np.arange(size), np.arange(size)))
    if kind == 0:
        return rng.uniform(-1, 1, (size, size)) * (distance <= 2) + 6 * np.eye(size)
    if kind == 1:
        return np.kron(np.eye(size // 2), [[0, 3], [-3, 0]]) + rng.uniform(-0.7, 0.7, (size, size)) * (distance == 1)
    if kind == 2:
        return rng.uniform(0.1, 0.8) ** distance
    return np.eye(size) + rng.uniform(0, 1, (size, 2)) @ rng.uniform(0, 1, (2, size)) / size


def structured(rng):
    """Matrices whose singular values have a clear gap, which the steps often do not show."""
    kind, size = rng.integers(5), int(rng.integers(40, 160))
    if kind == 0:
        make = Maker(rng.integers(2**32), size, rng.random() < 0.3)
        return make.deficient(causal=rng.random() < 0.5)
    if kind == 1:  # zeros outside the circle: one leaves a singular value that is rounding, and one a small true one
        small = 10 ** (rng.uniform(2, 8) / size)
        dense = linalg.toeplitz(np.pad(np.poly([small, 3.0]), (0, size - 3)), np.zeros(size))
    elif kind == 2:  # a Laplacian with free ends and some weak links
        links = np.where(rng.random(size - 1) < 0.03, 10 ** rng.uniform(-6, -3), 1.0)
        difference = np.diff(np.eye(size), axis=0)
        dense = difference.T @ (links[:, None] * difference)
    elif kind == 3:
        dense = (np.eye(size) - 1 / size) * 10 ** rng.uniform(-6, 0, size)
    else:
        dense = np.triu(np.tril(rng.standard_normal((size, size)), rng.integers(3)), -2) * (rng.random(size) > 0.1)
    return tv.from_dense(dense, tolerance=1e-15), dense


@given(seeds, st.sampled_from(["rows", "columns", "alike", "both"]), st.sampled_from([2, 5, 8]))
def test_the_scale_of_rows_and_columns_does_not_spoil_a_solution(seed, which, decades):
    rng = np.random.default_rng(seed)
    core, (rows, columns) = well_conditioned(rng, 60), 10 ** rng.uniform(-decades, decades, (2, 60))
    rows, columns = {"rows": (rows, 1), "columns": (1, columns), "alike": (rows, rows), "both": (rows, columns)}[which]
    system, measured = tv.from_dense(np.reshape(rows, (-1, 1)) * core * columns), rng.standard_normal(60)
    found = unless_told(lambda: tv.solve(system, rows * measured))
    if found is None:  # no guess undoes two different scalings of a narrow band, each over sixteen decades
        assert (which, decades) == ("both", 8)
        return
    assert error(found, np.linalg.solve(core, measured) / columns) < 1e-9
    scale = np.log(rows).sum() + np.log(columns).sum()
    assert tv.log_determinant(system) - scale == pytest.approx(np.linalg.slogdet(core)[1], abs=1e-8)


@pytest.mark.parametrize("penalty", [1e8, 1e12, 1e30])
@pytest.mark.parametrize("place", [(0, 0), (50, 50), (50, 51)])
def test_one_large_entry_leaves_the_bands_beside_it(penalty, place):
    dense = 3 * np.eye(100) - np.eye(100, k=1) - np.eye(100, k=-1)
    dense[place] = penalty
    system, sent = tv.from_dense(dense), np.linspace(1, 2, 100)
    assert system.orders.max() == system.anticausal_orders.max() == 1
    assert error(tv.solve(system, np.ones(100)), np.linalg.solve(dense, np.ones(100))) < 1e-12
    if place[0] == place[1]:  # a boundary condition by penalty
        np.testing.assert_allclose(system.to_dense(), dense, rtol=1e-13, atol=1e-13)
        assert error(tv.solve(system, dense @ sent), sent) < 1e-12


@given(seeds, st.floats(0, 18))
def test_a_nearly_singular_solve_is_right_or_says_so(seed, decades):
    rng = np.random.default_rng(seed)
    core, (left, right) = well_conditioned(rng, 60), rng.uniform(0.5, 1, (2, 60))
    dense = core - (1 - 10**-decades) * np.outer(core @ left, right) / (left @ right)
    measured = rng.standard_normal(60)
    expected = np.linalg.solve(core, measured)
    expected += (10**decades - 1) * left * (right @ expected) / (left @ right)  # by Sherman and Morrison
    system = tv.from_dense(dense, tolerance=1e-14)
    for attempt in (lambda: tv.solve(system, measured), lambda: tv.inverse(system) @ measured):
        found = unless_told(attempt)
        assert decades > 6 if found is None else error(found, expected) < 1e-5
    found, expected = unless_told(lambda: tv.log_determinant(system)), np.linalg.slogdet(core)[1] - decades * np.log(10)
    assert decades > 6 if found is None else abs(found - expected) < 1e-5


@pytest.mark.parametrize("size", [3, 20, 100, 400])
def test_a_singular_matrix_is_refused_even_if_the_equations_have_a_solution(size, rng):
    difference = np.diff(np.eye(size), axis=0)
    for dense in (np.eye(size) - 1 / size, difference.T @ (rng.uniform(1, 2, (size - 1, 1)) * difference)):
        for measured in (rng.standard_normal(size), dense @ rng.standard_normal(size), np.zeros(size)):
            with pytest.raises(InputError, match="singular"):
                tv.solve(tv.from_dense(dense), measured)


@given(seeds)
def test_the_pseudo_inverse_is_right_and_silent_wherever_there_is_a_gap(seed):
    rng = np.random.default_rng(seed)
    system, dense = structured(rng)
    values, measured = singular_values(dense) / linalg.norm(dense, 2), rng.standard_normal(len(dense))
    found = unless_told(lambda: tv.pseudo_inverse(system))
    if found is None:
        assert np.any((values > 3e-13) & (values < 3e-12))
        return
    kept = values[values > 1e-12]
    assert found.rank == len(kept) or (found.rank is None and np.any((values > 3e-14) & (values < 3e-11)))
    assert error(found @ measured, np.linalg.pinv(dense, 1e-12) @ measured) < 1e-7 + 1e-14 / kept[-1]


@pytest.mark.parametrize(("tolerance", "rank"), [(1e-2, 19), (1e-4, 19), (3e-6, 19), (1e-7, 20)])
@pytest.mark.parametrize("phase", [1, 1j])
def test_the_tolerance_cuts_singular_values_that_no_step_shows(tolerance, rank, phase):
    dense = np.eye(20) - 2 * phase * np.eye(20, k=-1)  # the least singular value is 5e-7 of the largest
    inverse, expected = tv.pseudo_inverse(tv.from_dense(dense), tolerance=tolerance), np.linalg.pinv(dense, tolerance)
    assert inverse.rank == rank
    assert error(inverse.to_dense(), expected) < 1e-9
    assert error(inverse.adjoint().to_dense(), expected.conj().T) < 1e-9


def test_a_tolerance_among_the_singular_values_is_warned_of():
    values = np.geomspace(1, 1e-8, 50)
    with pytest.warns(StreamflowWarning, match="fade out"):
        inverse = tv.pseudo_inverse(tv.from_banded((0, 0), [values]), tolerance=1e-4)
    weights = inverse @ values
    assert inverse.rank is None
    assert np.abs(weights - (values > 1e-4))[(values > 5e-4) | (values < 2e-5)].max() < 1e-6


@given(seeds, st.sampled_from([1e-2, 1e-6, 1e-10, 1e-16, 1e-30]), st.sampled_from(["tall", "wide", "repeated"]))
def test_a_small_regularization_keeps_its_digits_at_any_shape(seed, weight, shape):
    make = Maker(seed, 40, seed % 2)
    core, mix = 1000 * well_conditioned(make.rng, 40), make.array(2) + 1
    sides = {"tall": (mix, [1]), "wide": ([1], mix), "repeated": (mix, mix)}[shape]
    left, right = (np.kron(np.eye(40), np.reshape(side, (-1, 1)) / linalg.norm(side)) for side in sides)
    measured = make.array(len(left))
    expected = right @ np.linalg.solve(core.T @ core + weight * np.eye(40), core.T @ left.conj().T @ measured)
    system = tv.from_dense(left @ core @ right.conj().T, *(len(side) for side in sides[::-1]))
    found = unless_told(lambda: tv.least_squares(system, measured, weight))
    if shape == "repeated":  # rounding gives it singular values of 1e-13, which so small a weight would invert
        assert weight < 1e-2 if found is None else error(found, expected) < 1e-5
    else:
        assert error(found, expected) < 1e-11
        assert error(tv.pseudo_inverse(system, weight) @ measured, expected) < 1e-11


def test_a_weight_for_each_step_may_be_small_too(rng):
    dense = np.kron(np.eye(50) - 0.5 * np.eye(50, k=-1), [[1], [2]])
    weights, measured = 1e-14 * rng.uniform(1, 9, 50), rng.standard_normal(100)
    root = np.repeat(weights, 2) ** -0.5
    expected = np.linalg.lstsq(root[:, None] * dense, root * measured)[0]
    assert error(tv.least_squares(tv.from_dense(dense, 1, 2), measured, weights), expected) < 1e-11


def test_what_from_dense_drops_is_warned_of_where_the_condition_makes_it_matter(rng):
    times, measured = np.linspace(0, 10, 100), rng.standard_normal(100)
    smooth, jitter = np.exp(-((times[:, None] - times) ** 2)), 1e-7 * np.eye(100)
    with pytest.warns(StreamflowWarning, match="smaller tolerance"):
        tv.solve(tv.from_dense(smooth) + tv.from_dense(jitter), measured)
    finer = tv.solve(tv.from_dense(smooth + jitter, tolerance=1e-15), measured)
    assert error(finer, np.linalg.solve(smooth + jitter, measured)) < 1e-6
