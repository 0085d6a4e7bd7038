from unittest import mock

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from scipy import linalg, signal
from varying_for_tests import Maker, close, makers, singular_values

from streamflow.errors import InputError
from streamflow.lti import ChannelModel, StateSpace
from streamflow.timevarying import TimeVaryingSystem, from_banded, from_models, least_squares, pseudo_inverse, solve


def condition(dense):
    values = singular_values(dense)
    values = values[values > 1e-11]
    return values[0] / values[-1] if len(values) else 1.0


@given(makers, st.booleans(), st.booleans())
def test_the_pseudo_inverse_is_numpys(make, deficient, causal):
    system, dense = make.deficient(causal) if deficient else make.one_way() if causal else make.mixed()
    inverse, expected = pseudo_inverse(system), linalg.pinv(dense, atol=1e-11)
    assert inverse.rank == np.sum(singular_values(dense) > 1e-11)
    close(inverse.to_dense(), expected, 1e-13 * condition(dense))
    close(inverse.adjoint().to_dense(), expected.conj().T, 1e-13 * condition(dense))
    measured = make.array(len(dense), 2)
    close(least_squares(system, measured), expected @ measured, 1e-12 * condition(dense))


def test_rounding_that_grows_along_a_long_deficient_system_is_not_taken_for_rank():
    for seed in range(6):
        system, dense = Maker(seed, 200, seed % 2).deficient()
        inverse = pseudo_inverse(system)
        close(inverse.to_dense(), linalg.pinv(dense, atol=1e-11), 1e-9)
        assert inverse.rank == np.sum(singular_values(dense) > 1e-11)


def test_a_small_singular_value_that_is_real_is_inverted():
    system = from_banded((1, 0), np.tile([[1.0], [-1.9]], 34))
    inverse = pseudo_inverse(system)
    assert inverse.rank == 34
    assert inverse.to_dense()[-1, 0] == pytest.approx(1.9**33)


@given(makers)
def test_solving_leaves_a_residual_of_rounding_size(make):
    sizes = make.sizes()
    system, dense = make.mixed(sizes, sizes)
    measured = make.array(len(dense))
    found = solve(system, measured)
    assert np.linalg.norm(dense @ found - measured) <= 1e-14 * np.linalg.norm(dense) * np.linalg.norm(found)


@given(makers, st.booleans(), st.booleans(), st.sampled_from([1, 300]))
def test_a_solve_is_the_dense_one_wherever_its_stretches_are_cut(make, causal, shuffled, numbers):
    outputs = make.sizes()
    inputs = make.rng.permutation(outputs) if shuffled else outputs
    system, dense = (make.one_way if causal else make.mixed)(outputs, inputs)
    measured, rank = make.array(len(dense), 2), np.sum(singular_values(dense) > 1e-11)
    with mock.patch("streamflow.timevarying.stretches._STRETCH_NUMBERS", numbers):
        if rank == len(dense):
            close(solve(system, measured), np.linalg.solve(dense, measured), 1e-13 * condition(dense))
        else:
            with pytest.raises(InputError, match="singular"):
                solve(system, measured)


def test_a_zero_diagonal_needs_no_pivoting(rng):
    bands = np.vstack([1 + rng.random(40), np.zeros(40), 1 + rng.random(40)])
    measured = rng.standard_normal(40)
    close(solve(from_banded((1, 1), bands), measured), linalg.solve_banded((1, 1), bands, measured))


@pytest.mark.parametrize("is_complex", [False, True])
def test_a_long_wide_band_is_solved_as_lapack_solves_it(is_complex):
    make = Maker(0, 0, is_complex)
    bands, measured = make.array(21, 20000), make.array(20000)
    bands[11] += 9
    close(solve(from_banded((9, 11), bands), measured), linalg.solve_banded((9, 11), bands, measured), 1e-10)


@given(makers, st.booleans(), st.sampled_from([1e-12, 1e-6, 0.3]))
def test_regularised_least_squares_is_the_dense_solution(make, deficient, weight):
    system, dense = make.deficient() if deficient else make.mixed()
    measured, (left, values, right) = make.array(len(dense)), np.linalg.svd(dense, full_matrices=False)
    gains = (values > 1e-11) * values / (values**2 + weight)
    close(least_squares(system, measured, weight), right.conj().T @ (gains * (left.conj().T @ measured)))


@given(makers)
def test_each_step_may_have_its_own_noise(make):
    system, dense = make.one_way()
    noise = make.rng.uniform(0.01, 1, make.steps)
    expected = dense.conj().T @ np.linalg.inv(dense @ dense.conj().T + np.diag(np.repeat(noise, system.outputs)))
    close(pseudo_inverse(system, noise).to_dense(), expected)


def test_a_zero_that_crosses_the_circle_loses_one_direction_and_no_more(rng):
    zero = np.interp(np.arange(400), [0, 200, 400], [0.5, 2, 0.5])
    system, sent = from_banded((1, 0), [np.ones(400), -zero]), rng.standard_normal(400)
    heard = system @ sent + 1e-7 * rng.standard_normal(400)
    lost = np.linalg.svd(system.to_dense())[2][-1]  # the one input that leaves no trace
    close(least_squares(system, heard, 1e-12), sent - lost * (lost @ sent), 1e-5)
    with pytest.raises(InputError, match="singular to working precision"):
        solve(system, heard)
    close(least_squares(system, heard), linalg.pinv(system.to_dense()) @ heard)


def test_a_channel_that_holds_still_is_undone_exactly_when_its_tail_is_kept(rng):
    numerator, denominator = np.poly([1.5, -0.4, 0.8]), np.poly([0.9, 0.5, -0.6])
    model, sent = ChannelModel(StateSpace(*signal.tf2ss(numerator, denominator)), delay=7), rng.standard_normal(50000)
    heard = signal.lfilter(numerator, denominator, np.pad(sent, (7, 100)))
    system = from_models([model], [0], len(sent), tail=107)
    close(least_squares(system, heard), sent)
    close(least_squares(system, heard, 1e-14), sent, 1e-10)


@pytest.mark.parametrize(
    ("attempt", "message"),
    [
        (lambda: solve(from_banded((0, 0), [[1, 0, 1]]), np.ones(3)), "rank 2 of 3"),
        (lambda: solve(from_banded((0, 0), [[1, 1, 1]], 2), np.ones(2)), "square"),
        (lambda: solve(from_banded((0, 0), [[1, 1]]), np.ones(3)), "2 outputs"),
        (lambda: solve(from_banded((0, 0), [[1, 1]]), [1, np.inf]), "not finite"),
        (lambda: pseudo_inverse(from_banded((0, 0), [[1, 1]]), -1), "regularization"),
        (lambda: pseudo_inverse(from_banded((0, 0), [[1, 1]]), [1, 0]), "regularization"),
        (lambda: pseudo_inverse(from_banded((1, 1), np.ones((3, 2))), [1, 2]), "causal"),
        (lambda: pseudo_inverse(TimeVaryingSystem(*[np.full((2000, 1, 1), 2.0)] * 4)), "unstable"),
    ],
)
def test_what_cannot_be_solved_is_refused_with_the_reason(attempt, message):
    with pytest.raises(InputError, match=message):
        attempt()
