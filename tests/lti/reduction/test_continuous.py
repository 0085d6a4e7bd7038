import control
import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from numpy.testing import assert_allclose
from scipy import io, linalg, signal
from systems_for_tests import dense_response, gap, in_units, systems

from streamflow import InputError
from streamflow.lti import ContinuousSystem, forms, gramians, hankel_singular_values, reduce_system

S = 1j * np.geomspace(1e-2, 1e2, 41)
stable_systems = systems(3).map(lambda s: ContinuousSystem(s.a - np.eye(s.order), s.b, s.c, s.d))


def dense_gramians(a, b, c):
    solve = linalg.solve_continuous_lyapunov
    return solve(a + 0j, -b @ b.conj().T), solve(a.conj().T + 0j, -c.conj().T @ c)


def dense_norms(a, b, c):
    p, q = dense_gramians(a, b, c)
    return {"h2": np.sqrt(abs(np.trace(c @ p @ c.conj().T))), "hankel": np.sqrt(np.abs(linalg.eigvals(p @ q)).max())}


def dense_errors(one, other):
    return dense_norms(linalg.block_diag(one.a, other.a), np.vstack([one.b, other.b]), np.hstack([one.c, -other.c]))


@given(stable_systems, st.integers(0, 2), st.sampled_from(["h2", "hankel"]))
def test_each_method_keeps_its_promise_and_states_its_error(system, order, norm):
    size = dense_norms(system.a, system.b, system.c)[norm]
    results = {m: reduce_system(system, order, method=m, norm=norm) for m in ("hankel", "hybrid", "balanced")}
    for result in results.values():
        assert result.order == order
        assert np.all(result.system.poles().real < 0)
        assert result.error == pytest.approx(dense_errors(system, result.system)[norm] / size, rel=1e-5, abs=1e-7)
        difference = dense_response(result.system, S) - dense_response(system, S)
        assert np.linalg.norm(difference, 2, axis=(1, 2)).max() <= (result.peak_bound or np.inf) * (1 + 1e-9)
    if norm == "h2":
        assert results["hybrid"].error <= results["balanced"].error * (1 + 1e-9)
    else:
        assert results["hankel"].error * size == pytest.approx(results["hankel"].hankel_values[order])


@given(stable_systems, st.integers(0, 8))
def test_gramians_and_responses_are_those_of_dense_solvers_in_any_units(system, decades):
    units = np.geomspace(10.0**-decades, 10.0**decades, system.order)
    scaled, (p, q) = in_units(system, units), dense_gramians(system.a, system.b, system.c)
    assert gap(gramians(scaled).controllability * np.outer(units, units), p) < 1e-9
    factor = gramians(scaled, factored=True).observability / units[:, None]
    assert gap(factor @ factor.conj().T, q) < 1e-9
    assert gap(scaled.frequency_response(S.imag), dense_response(system, S)) < 1e-9


def test_balanced_truncation_is_the_textbook_one(rng):
    a, b, c = rng.standard_normal((8, 8)) - 4 * np.eye(8), rng.standard_normal((8, 2)), rng.standard_normal((2, 8))
    reach, observe = (linalg.cholesky(each.real, lower=True) for each in dense_gramians(a, b, c))
    u, values, vh = linalg.svd(observe.T @ reach)
    left, right = (observe @ u[:, :3] / np.sqrt(values[:3])).T, reach @ vh[:3].T / np.sqrt(values[:3])
    wanted = ContinuousSystem(left @ a @ right, left @ b, c @ right)
    made = reduce_system((a, b, c), 3, method="balanced", continuous=True).system
    assert gap(dense_response(made, S), dense_response(wanted, S)) < 1e-9


@pytest.mark.parametrize("cutoff", [1e-3, 1.0, 2 * np.pi * 20_000])
@pytest.mark.parametrize("output", ["ba", "zpk"])
def test_analogue_filters_come_in_every_form_and_at_any_frequency(cutoff, output):
    design = signal.ellip(6, 1, 60, cutoff, analog=True, output=output)
    wanted = signal.freqs_zpk(*signal.ellip(6, 1, 60, 1, analog=True, output="zpk"), S.imag)[1]
    given_forms = [design, signal.lti(*design)] + ([control.tf(*design)] if output == "ba" else [])
    for each in given_forms:
        made = reduce_system(each, 6, continuous=True).system
        assert gap(made.frequency_response(cutoff * S.imag), wanted) < 1e-9


@pytest.mark.parametrize(
    "roots",
    [
        signal.cheby1(25, 0.5, [1, 1.5], "bandpass", analog=True, output="zpk"),
        ([2], [0, 1, -3, -1], 4),
        ([], [1j - 1], 2),
    ],
)
def test_roots_in_s_keep_their_response(roots):
    made = reduce_system(signal.lti(*roots), 50).system
    assert gap(made.frequency_response(S.imag), signal.freqs_zpk(*roots, S.imag)[1]) < 1e-9


def test_a_rigid_body_and_an_unstable_mode_are_kept(rng):
    a = linalg.block_diag([[0, 1], [0, 0]], 0.3, *([[0, 1], [-w * w, -0.02 * w]] for w in (1, 3, 9, 27)))
    q = linalg.qr(rng.standard_normal(a.shape))[0]
    system = ContinuousSystem(q @ a @ q.T, rng.standard_normal((11, 1)), rng.standard_normal((1, 11)))
    result = reduce_system(system, 7, method="hankel")
    assert (result.order, result.unstable_order, len(result.hankel_values)) == (7, 3, 8)
    assert np.abs(dense_response(result.system, S) - dense_response(system, S)).max() <= result.peak_bound
    for function in (gramians, hankel_singular_values):
        with pytest.raises(InputError, match=r"unstable: a pole has real part 0\.3"):
            function(system)


def test_a_continuous_system_is_sampled_and_handed_on():
    system = ContinuousSystem(-2, 2, 1)
    model = system.discretise(10)
    assert model.rate == 10
    assert_allclose(np.cumsum(model.taps()[:20]), 1 - np.exp(-0.2 * np.arange(20)), atol=1e-14)
    assert isinstance(forms.to_scipy(system), signal.lti)
    assert forms.to_control(system).isctime(strict=True)


@pytest.mark.parametrize(("name", "order"), [("building", 10), ("cdplayer", 8), ("iss", 20)])
def test_the_slicot_benchmarks_reach_their_published_values_as_they_are(data, name, order):
    saved = io.loadmat(data / "lti" / f"{name}.mat")
    system, published = ContinuousSystem(saved["A"], saved["B"], saved["C"]), np.sort(saved["hsv"].ravel())[::-1]
    result = reduce_system(system, order, method="hankel", norm="hankel")
    assert_allclose(result.hankel_values[:30], published[:30], rtol=1e-5)
    assert dense_errors(system, result.system)["hankel"] == pytest.approx(published[order], rel=1e-3)
