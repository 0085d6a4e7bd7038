import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from scipy import linalg, signal
from systems_for_tests import random_array, random_system
from varying_for_tests import close

from streamflow.errors import InputError
from streamflow.lti import Fir, StateSpace
from streamflow.timevarying import stationary_inner_outer, stationary_outer_inner

OMEGA = np.linspace(0.05, 6.2, 23)
seeds = st.integers(0, 10**6).map(np.random.default_rng)


def series(second, first):
    a = np.block([[first.a, np.zeros((first.order, second.order))], [second.b @ first.c, second.a]])
    b, c = np.vstack([first.b, second.b @ first.d]), np.hstack([second.d @ first.c, second.c])
    return StateSpace(a, b, c, second.d @ first.d)


def with_zeros(zeros, channels=1, delay=0):
    taps = np.append(np.zeros(delay), np.poly(zeros))
    return Fir(taps[:, None, None] * np.eye(channels)).to_state_space()


def checked_factors(system, rank, tolerance=1e-9):
    inner, outer = stationary_inner_outer(system)
    u = inner.frequency_response(OMEGA)
    assert inner.inputs == rank
    assert inner.is_real == outer.is_real == system.is_real or not inner.order
    assert np.abs(inner.poles()).max(initial=0.0) < 1
    close(u @ outer.frequency_response(OMEGA), system.frequency_response(OMEGA), tolerance)
    close(u.conj().transpose(0, 2, 1) @ u, np.tile(np.eye(rank), (len(OMEGA), 1, 1)))
    return inner, outer


def has_causal_right_inverse(outer):
    """Least squares on a finite section finds an input that makes an impulse and then dies away, if there is one."""
    taps, length = outer.impulse_response(400), 200
    lags = np.subtract.outer(np.arange(400), np.arange(length))
    toeplitz = (taps[lags] * (lags >= 0)[:, :, None, None]).transpose(0, 2, 1, 3).reshape(400 * outer.outputs, -1)
    wanted = np.eye(len(toeplitz), outer.outputs)
    residual = wanted - toeplitz @ linalg.lstsq(toeplitz, wanted, cond=1e-12, lapack_driver="gelsy")[0]
    return np.sum(np.abs(residual) ** 2) < 0.02


@given(seeds, st.integers(1, 7), st.integers(1, 3), st.booleans())
def test_case_one_reflects_the_zeros_outside_the_circle_and_no_others(rng, order, channels, real):
    system = random_system(rng, order, channels, channels, real)
    inner, outer = checked_factors(system, channels)
    zeros, kept = (np.abs(linalg.eigvals(s.a - s.b @ linalg.solve(s.d, s.c))) for s in (system, outer))
    assert inner.order == np.sum(zeros > 1)
    close(np.sort(kept), np.sort(np.minimum(zeros, 1 / zeros)), 1e-7)


@given(seeds, st.integers(1, 5), st.booleans())
def test_case_two_takes_out_only_the_zeros_that_all_inputs_share(rng, order, real):
    system = series(with_zeros([1.7, 0.4], 2), random_system(rng, order, 3, 2, real))
    inner, _ = checked_factors(system, 2)
    close(inner.poles(), np.full(2, 1 / 1.7), 1e-7)


@given(seeds, st.integers(1, 7), st.integers(1, 2), st.booleans())
def test_case_three_agrees_with_scipys_riccati_solver(rng, order, inputs, real):
    system = random_system(rng, order, inputs, 3, real)
    a, b, c, d = system.a, system.b, system.c, system.d
    m = linalg.solve_discrete_are(a, b, c.conj().T @ c, d.conj().T @ d, s=c.conj().T @ d)
    outer = checked_factors(system, inputs)[1]
    close(outer.d.conj().T @ outer.d, d.conj().T @ d + b.conj().T @ m @ b, 1e-9)
    close(outer.d.conj().T @ outer.c, d.conj().T @ c + b.conj().T @ m @ a, 1e-9)


@given(seeds, st.booleans(), st.integers(0, 2))
def test_case_four_finds_the_normal_rank_and_an_outer_factor(rng, real, delay):
    tall, wide = random_system(rng, 2, 1, 3, real, 0.6), random_system(rng, 2, 2, 1, real, 0.6)
    system = series(tall, series(with_zeros([-1.8], delay=delay), wide))
    inner, outer = checked_factors(system, 1)
    assert inner.order == 2 + 1 + delay
    assert has_causal_right_inverse(outer)


def test_the_check_for_a_causal_inverse_can_fail():
    assert not has_causal_right_inverse(with_zeros([-1.8]))


@pytest.mark.parametrize("circle", [[1], [-1, -1], [1j, -1j], [1, 1, 1, 1], [np.exp(0.3j)] * 2])
@pytest.mark.parametrize("delay", [0, 1, 30])
def test_zeros_on_the_circle_stay_and_delays_go(circle, delay):
    inner, outer = checked_factors(with_zeros([*circle, 2, 0.3], delay=delay), 1)
    assert inner.order == 1 + delay
    expected = 2 * np.poly([*circle, 0.5, 0.3])
    close(outer.impulse_response(len(expected)).ravel(), expected, 1e-8)


@pytest.mark.parametrize("circle", [[1], [-1, -1], [1j, -1j]])
def test_a_tall_system_keeps_a_zero_on_the_circle_that_all_outputs_share(rng, circle):
    tall = random_system(rng, 3, 1, 2)
    outer = checked_factors(series(tall, with_zeros(circle)), 1)[1]
    expected = series(stationary_inner_outer(tall)[1], with_zeros(circle))
    close(outer.frequency_response(OMEGA), expected.frequency_response(OMEGA), 1e-8)


def test_a_zero_on_the_circle_in_one_output_only_is_no_zero():
    outer = checked_factors(Fir([[1, 1], [-1, 0]]), 1)[1]
    golden = (1 + np.sqrt(5)) / 2  # |1 - z|^2 + 1 = |golden - z / golden|^2
    close(outer.impulse_response(2).ravel(), [golden, -1 / golden])


def test_the_wide_example_of_the_paper_has_its_inner_factor():
    outer, inner = stationary_outer_inner(StateSpace(-0.5, [[-0.5, 1]], 1, [[1, 0]]))  # equations 22 and 23
    close(inner.impulse_response(3)[:, 0], np.eye(3, 2) / np.sqrt(2))
    close(outer.impulse_response(5).ravel(), np.sqrt(2) * (-0.5) ** np.arange(5))


@pytest.mark.parametrize(
    "system",
    [
        Fir(signal.firwin(41, 0.3)),
        Fir(signal.firwin(64, [0.2, 0.4], pass_zero=False)),
        StateSpace(*signal.tf2ss(*signal.butter(6, 0.2))),
        StateSpace(*signal.tf2ss(*signal.ellip(6, 1, 60, 0.3))),
    ],
)
def test_designed_filters_with_many_zeros_on_the_circle_come_out_minimum_phase(system):
    outer = checked_factors(system, 1, 1e-8)[1]
    taps = system.impulse_response(1 << 12).ravel()
    mean_log_gain = np.mean(np.log(np.abs(np.fft.fft(taps * np.exp(1j * np.arange(1 << 12)), 1 << 18)) + 1e-300))
    assert np.log(outer.d[0, 0]) == pytest.approx(mean_log_gain, abs=0.02)  # Szego's formula


def test_systems_without_states_or_without_rank_are_factored(rng):
    checked_factors(Fir((random_array(rng, (3, 1)) @ random_array(rng, (1, 2)))[None]), 1)
    checked_factors(StateSpace(0.5, 1, 0, 0), 0)
    checked_factors(StateSpace(0.5, 0, 1, 0), 0)


@pytest.mark.parametrize(
    ("system", "message"),
    [(StateSpace(1, 1, 1), "unstable"), ("a name", "system"), (Fir(np.ones(2000)), "over the limit")],
)
def test_what_cannot_be_factored_is_refused(system, message):
    with pytest.raises(InputError, match=message):
        stationary_inner_outer(system)
