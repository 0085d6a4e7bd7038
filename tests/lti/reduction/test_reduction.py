import numpy as np
import pytest
import soundfile
from hypothesis import given
from hypothesis import strategies as st
from scipy import io, linalg, signal, sparse
from systems_for_tests import (
    dense_hankel,
    dense_hankel_values,
    difference,
    pink_noise_taps,
    random_array,
    random_system,
    relative_error,
    systems,
)

from streamflow.errors import InputError, StreamflowWarning
from streamflow.lti import (
    Fir,
    StateSpace,
    hankel_singular_values,
    reduce_system,
)
from streamflow.lti.reduction import decomposition, reduce

METHODS = ["hankel", "balanced", "hybrid"]
each_method = pytest.mark.parametrize("method", METHODS)
cuts = st.floats(0, 0.99)


def ringing(rng, length, outputs=1, inputs=1, real=True):
    """A few resonances over a floor of noise, so that the Hankel singular values never die away."""
    taps = random_system(rng, 12, inputs, outputs, real, 0.95).impulse_response(length)
    return Fir(taps + 0.02 * linalg.norm(taps) * random_array(rng, taps.shape, real))


@given(systems())
def test_hankel_singular_values_match_the_gramians(system):
    wanted = dense_hankel_values(system)
    np.testing.assert_allclose(hankel_singular_values(system), wanted, atol=1e-7 * wanted[0])


@given(systems(), cuts)
def test_the_hankel_error_is_the_first_value_dropped(system, cut):
    order, values = int(cut * system.order), dense_hankel_values(system)
    result = reduce_system(system, order, method="hankel", norm="hankel")
    error = dense_hankel_values(difference(system, result.system))[0]
    assert error == pytest.approx(values[order], abs=1e-6 * values[0])
    assert result.error == pytest.approx(result.hankel_values[order] / values[0], rel=1e-7, abs=1e-11)


@given(systems(), cuts, st.sampled_from(METHODS))
def test_a_reduced_model_is_stable_balanced_and_as_good_as_it_says(system, cut, method):
    order = int(cut * system.order)
    result = reduce_system(system, order, method=method)
    model = result.system
    assert (model.order, model.is_real or not order) == (order, system.is_real or not order)
    assert np.abs(model.poles()).max(initial=0) < 1
    np.testing.assert_allclose(model.a @ model.a.conj().T + model.b @ model.b.conj().T, np.eye(order), atol=1e-12)
    assert result.error == pytest.approx(relative_error(model, system, 20_000), rel=1e-6, abs=1e-12)
    if method != "hybrid":
        gap = difference(system, model).frequency_response(np.linspace(-np.pi, np.pi, 200))
        assert np.linalg.norm(gap, 2, axis=(1, 2)).max() <= result.peak_bound * (1 + 1e-9)


@given(systems(2), cuts)
def test_the_hybrid_error_is_at_most_that_of_balanced_truncation(system, cut):
    hybrid, balanced = (reduce_system(system, int(cut * system.order), method=m) for m in ("hybrid", "balanced"))
    assert hybrid.error <= balanced.error + 1e-12


def test_balanced_truncation_matches_the_textbook_construction(rng):
    system = random_system(rng, 12, 2, 3)
    reach = linalg.solve_discrete_lyapunov(system.a, system.b @ system.b.T)
    observe = linalg.solve_discrete_lyapunov(system.a.T, system.c.T @ system.c)
    squares, vectors = linalg.eig(reach @ observe)
    right = vectors[:, np.argsort(-squares.real)].real
    left, right = linalg.inv(right)[:5], right[:, :5]
    wanted = StateSpace(left @ system.a @ right, left @ system.b, system.c @ right, system.d)
    assert relative_error(reduce_system(system, 5, method="balanced").system, wanted) < 1e-9


@each_method
@pytest.mark.parametrize(("shape", "real"), [((30, 1, 1), True), ((20, 2, 3), True), ((20, 3, 2), False)])
def test_a_response_and_its_shift_register_reduce_alike(rng, method, shape, real):
    response = Fir(random_array(rng, shape, real) * 0.8 ** np.arange(shape[0])[:, None, None])
    one, other = (reduce_system(s, 6, method=method, norm="hankel") for s in (response, response.to_state_space()))
    assert relative_error(one.system, other.system) < 1e-8
    assert one.error == pytest.approx(other.error)


@each_method
def test_a_system_that_is_not_minimal_comes_back_minimal(rng, method):
    core = random_system(rng, 5, 2, 2)
    a = linalg.block_diag(core.a, core.a, 0.7, 0.2)
    b, c = np.vstack([core.b, core.b, [[0, 0], [1, 1]]]), np.hstack([core.c, core.c, [[1, 0], [1, 0]]])
    q = linalg.qr(rng.standard_normal((12, 12)))[0]
    system = StateSpace(q @ a @ q.T, q @ b, c @ q.T)
    for target in ({"order": 9}, {"order": 40}, {"tolerance": 1e-10}):
        result = reduce_system(system, method=method, **target)
        assert result.order == 5
        assert relative_error(result.system, system) < 1e-11


@pytest.mark.parametrize("gap", [0, 1e-13, 1e-10, 1e-8, 3e-8, 1e-5])
@pytest.mark.parametrize("order", range(1, 9))
def test_repeated_and_nearly_repeated_values_still_give_the_optimum(rng, order, gap):
    one = random_system(rng, 3, 1, 1)
    system = StateSpace(
        *(np.kron(np.diag(k), m) for k, m in [([1] * 3, one.a), ([1] * 3, one.b)]),
        np.kron(np.diag([1, 1 + gap, 1 + 2 * gap]), one.c),
    )
    result = reduce_system(system, order, method="hankel")
    values = dense_hankel_values(system)
    assert result.order == order // 3 * 3 if gap < 1e-9 else result.order <= order
    assert dense_hankel_values(difference(system, result.system))[0] == pytest.approx(values[order], rel=1e-5)


@each_method
def test_a_pure_delay_is_kept_whole_or_not_at_all(method):
    delay = signal.unit_impulse(9, 8)
    assert reduce_system(delay, tolerance=1e-6, method=method).order == 8
    assert reduce_system(delay, 4, method=method, norm="hankel").error >= 1 - 1e-12


@each_method
@pytest.mark.parametrize("angle", [1e-4, 1.0, np.pi - 1e-4])
@pytest.mark.parametrize("gap", [1e-5, 1e-7])
def test_poles_at_zero_and_a_hair_from_the_circle_work_together(method, angle, gap):
    turn = (1 - gap) * np.array([[np.cos(angle), np.sin(angle)], [-np.sin(angle), np.cos(angle)]])
    b = np.array([[10 * gap, 0, 1, 0, 0, 1e-3]]).T
    system = StateSpace(linalg.block_diag(turn, np.eye(3, k=-1), 0.5), b, np.ones((1, 6)))
    result = reduce_system(system, 5, method=method, norm="hankel")
    assert 1 - np.abs(result.system.poles()).max() == pytest.approx(gap, rel=1e-3)
    optimum = result.hankel_values[5] / result.hankel_values[0]
    rounding = 10 * np.finfo(float).eps / gap  # what the last bits of that pole do to the response
    assert 0.999 * optimum <= result.error <= (1.001 * optimum + rounding if method == "hankel" else 2 * optimum)


@each_method
@pytest.mark.parametrize("scale", [1e-150, 1e150])
def test_units_do_not_matter(rng, method, scale):
    system = random_system(rng, 8, 2, 2)
    states = 10.0 ** np.arange(-8, 8, 2)
    a, b, c = system.a * states / states[:, None], system.b / states[:, None], system.c * states
    wanted = reduce_system(system, 4, method=method).error
    for scaled in (StateSpace(a, b * scale, c, system.d * scale), system.impulse_response(400) * scale):
        assert reduce_system(scaled, 4, method=method).error == pytest.approx(wanted, rel=1e-6)


@each_method
@pytest.mark.parametrize("norm", ["h2", "hankel"])
@pytest.mark.parametrize(
    "system",
    [
        [2.0],
        [2.0, 0, 0],
        [0.0, 0],
        StateSpace(np.zeros((0, 0)), np.zeros((0, 1)), np.zeros((1, 0)), 2),
        StateSpace(0.5, 0, 1, 2),
    ],
)
def test_a_plain_gain_needs_no_states(method, norm, system):
    for target in ({"order": 3}, {"tolerance": 0.1}):
        result = reduce_system(system, method=method, norm=norm, **target)
        assert (result.order, result.error) == (0, 0)


@each_method
@pytest.mark.parametrize("norm", ["h2", "hankel"])
@pytest.mark.parametrize("as_response", [False, True])
def test_a_tolerance_is_met_with_no_state_to_spare(rng, method, norm, as_response):
    system = random_system(rng, 40, 1, 2)
    system = Fir(system.impulse_response(600)) if as_response else system
    result = reduce_system(system, tolerance=1e-4, method=method, norm=norm)
    assert result.error <= 1e-4 < reduce_system(system, result.order - 1, method=method, norm=norm).error


@pytest.mark.parametrize(("outputs", "inputs", "real"), [(1, 1, True), (2, 1, True), (1, 2, False), (2, 2, True)])
def test_a_long_noisy_response_gets_the_optimal_hankel_error(rng, monkeypatch, outputs, inputs, real):
    # "Long" is scaled down for the dense check. With one input or output, the Schmidt vector alone must do.
    monkeypatch.setattr(decomposition, "_FEW_STATES", 0)
    monkeypatch.setattr(decomposition, "_MOST_STAND_IN_STATES", 200 * (min(outputs, inputs) > 1))
    response = ringing(rng, 200 // inputs, outputs, inputs, real)
    result = reduce_system(response, 5, method="hankel", norm="hankel")
    values = linalg.svdvals(dense_hankel(response.taps))
    error = dense_hankel_values(difference(response, result.system))[0]
    assert error == pytest.approx(values[5], rel=5e-3)
    assert result.error == pytest.approx(error / values[0], rel=2e-3)


@pytest.mark.parametrize("norm", ["h2", "hankel"])
def test_a_costly_hankel_search_makes_few_trials_and_none_in_vain(rng, monkeypatch, norm):
    taps = random_system(rng, 24, 1, 1).impulse_response(500) + 1e-5 * rng.standard_normal((500, 1, 1))
    tried, hankel = [], decomposition.Decomposition.hankel
    monkeypatch.setattr(reduce, "_CHEAP_TRIAL", 0)
    monkeypatch.setattr(decomposition.Decomposition, "hankel", lambda *args: tried.append(args[1]) or hankel(*args))
    with pytest.raises(InputError, match="cannot be met"):
        reduce_system(taps, tolerance=1e-9, method="hankel", norm=norm, max_order=40)
    assert not tried
    result = reduce_system(taps, tolerance=0.01, method="hankel", norm=norm)
    assert len(tried) == 1
    if norm == "h2":
        assert relative_error(result.system, Fir(taps)) <= 0.01
    else:
        values = linalg.svdvals(linalg.hankel(taps[1:, 0, 0]))
        assert result.order == np.sum(values > 0.01 * values[0])


def test_the_search_on_a_very_long_response_stops_early_unless_told_to_go_on(rng, monkeypatch):
    monkeypatch.setattr(reduce, "_SEARCH_WORK", 50 * 20**2)
    taps = rng.standard_normal(50)
    with pytest.raises(InputError, match="20 states leave"):
        reduce_system(taps, tolerance=1e-3)
    assert reduce_system(taps, tolerance=1e-3, max_order=49).error <= 1e-3


def test_an_abrupt_end_does_not_take_all_the_states():
    response = Fir(pink_noise_taps(10_000))
    hybrid, balanced = (reduce_system(response, 20, method=method) for method in ("hybrid", "balanced"))
    assert hybrid.error == pytest.approx(relative_error(hybrid.system, response, 300_000), rel=1e-3)
    assert hybrid.error < balanced.error / 2


def test_values_that_are_repeated_seven_times_are_all_found():
    taps = np.kron(1 / np.arange(1.0, 100), np.eye(7)[0])
    assert hankel_singular_values(taps, 21) == pytest.approx(linalg.svdvals(linalg.hankel(taps[1:]))[:21])


def test_many_singular_values_of_a_long_response_match_the_dense_ones(rng):
    taps = rng.standard_normal(1900) * 0.995 ** np.arange(1900)
    expected = np.sort(np.abs(linalg.eigvalsh(linalg.hankel(taps[1:]))))[::-1]
    assert hankel_singular_values(taps, 192) == pytest.approx(expected[:192], rel=1e-8)


def test_missing_the_optimum_is_reported(rng, monkeypatch):
    monkeypatch.setattr(decomposition, "_MOST_STAND_IN_STATES", 0)
    with pytest.warns(StreamflowWarning, match="above the optimum"):
        reduce_system(rng.standard_normal((300, 2, 2)), 4, method="hankel")


@each_method
def test_a_response_too_long_for_state_space_is_reduced(method):
    response = Fir(np.arange(1.0, 10_001) ** -1.5 * 0.999 ** np.arange(10_000))
    result = reduce_system(response, 8, method=method)
    assert result.error == pytest.approx(relative_error(result.system, response, 40_000), rel=1e-6)
    assert result.error < 1e-4


@pytest.mark.parametrize(("name", "order", "bar_db"), [("cab_80s_uk", 64, -47), ("speaker_002", 32, -79)])
def test_measured_loudspeakers_need_few_states(data, name, order, bar_db):
    taps = soundfile.read(data / "ir" / f"{name}.wav", always_2d=True)[0][:, 0]
    assert relative_error(reduce_system(taps, order).system, Fir(taps), 50_000) < 10 ** (bar_db / 20)


@pytest.mark.parametrize(("name", "step", "orders"), [("cdplayer", 0.002, [8, 60, 500]), ("iss", 0.1, [20, 500])])
def test_benchmark_systems_reach_their_published_values(data, name, step, orders):
    saved = io.loadmat(data / "lti" / f"{name}.mat")
    a, b, c = (sparse.csr_array(saved[key]).toarray().astype(float) for key in "ABC")
    system = StateSpace(*signal.cont2discrete((a, b, c, np.zeros((len(c), b.shape[1]))), step, "bilinear")[:4])
    published = np.pad(np.sort(saved["hsv"].ravel())[::-1], (0, 500))
    for order in orders:
        result = reduce_system(system, order, method="hankel", norm="hankel")
        assert result.error == pytest.approx(published[order] / published[0], rel=1e-3, abs=1e-10 * (order == 500))


@pytest.mark.parametrize(
    ("system", "options", "message"),
    [
        (StateSpace(1.5, 1, 1), {"order": 1, "keep_unstable": False}, "unstable: a pole has modulus 1.5"),
        (StateSpace([[0, 1], [-1, 0]], [[1], [0]], [[1, 0]]), {"order": 1}, "unstable"),
        (StateSpace([[0, 1], [-9, -1]], [[0], [1]], [[1, 0]]), {"order": 1}, "continuous-time"),
        (signal.lti([1], [1, -2]), {"order": 1, "keep_unstable": False}, "a pole has real part 2"),
        (signal.dlti([1], [1, 0.5]), {"order": 1, "continuous": True}, "given for a discrete-time system"),
        (pink_noise_taps(100), {"tolerance": 1e-6, "max_order": 10}, "cannot be met: 10 states leave"),
        (StateSpace(np.diag([0.5, 0.3]), [[1], [1]], [[1, 0.7]]), {"tolerance": 1e-30}, "more would not help"),
        ([1, 2], {}, "give an order or a tolerance$"),
        ([1, 2], {"order": 1, "tolerance": 0.1}, "not both"),
        ([1, 2], {"order": -1}, "whole number"),
        ([1, 2], {"order": 1.5}, "whole number"),
        ([1, 2], {"tolerance": np.nan}, "above zero"),
        ([1, 2], {"order": 1, "method": "hankle"}, "Did you mean 'hankel'"),
        ([1, np.inf], {"order": 1}, "not finite"),
        (np.ones(500_000), {"order": 1000}, "need over 2 GB"),
    ],
)
def test_what_cannot_be_done_is_named(system, options, message):
    with pytest.raises(InputError, match=message):
        reduce_system(system, **options)
