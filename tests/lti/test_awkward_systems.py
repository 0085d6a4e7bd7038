"""Badly scaled, nearly singular, unstable and polynomial-form systems: each answer is right, warned of or refused."""

import decimal
import warnings

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from scipy import linalg, signal
from systems_for_tests import OMEGA, dense_hankel_values, dense_response, gap, in_units, systems, with_poles

from streamflow import InputError, lti
from streamflow.lti import StateSpace, as_model, forms

rngs = st.integers(0, 10**6).map(np.random.default_rng)
methods = st.sampled_from(["hankel", "hybrid", "balanced"])


def rotation(radius, angle):
    return radius * np.array([[np.cos(angle), -np.sin(angle)], [np.sin(angle), np.cos(angle)]])


def exact_response(b, a, length):
    """The difference equation in 60 digits."""
    with decimal.localcontext(prec=60):
        b, a, out = [decimal.Decimal(x) for x in b], [decimal.Decimal(x) for x in a], []
        for k in range(length):
            fed_back = sum(x * y for x, y in zip(a[1:], out[: -len(a) : -1], strict=False))
            out.append(((b[k] if k < len(b) else 0) - fed_back) / a[0])
    return np.array(out, float)


@st.composite
def designs(draw):
    kind, edge = draw(st.sampled_from(["low", "high", "bandpass", "bandstop"])), 10 ** draw(st.floats(-2.5, -0.4))
    band = [edge, edge * draw(st.floats(1.2, 2.4))] if "band" in kind else edge
    family = draw(st.sampled_from(["butter", "cheby1", "cheby2", "ellip", "bessel"]))
    return {"N": draw(st.integers(1, 7)), "Wn": band, "rp": 1, "rs": 60, "btype": kind, "ftype": family}


@given(designs(), st.sampled_from(["polynomials", "direct form", "transposed"]))
def test_a_filter_in_polynomials_is_the_filter_that_they_spell_out(design, form):
    b, a = signal.iirfilter(**design)
    matrices = signal.tf2ss(b, a) if abs(b[0]) > 1e-13 else None  # SciPy would drop a smaller coefficient
    system = (b, a)
    if form != "polynomials" and matrices:
        system = StateSpace(*(matrices if form == "direct form" else (matrices[k].T for k in (0, 2, 1, 3))))
    with warnings.catch_warnings(record=True, action="always") as told:
        try:
            results = [lti.to_tib(system)[1], lti.reduce_system(system, len(a) - 1).system]
        except InputError:
            assert told  # a stable design is called unstable only if rounding can have made it so
    if not told:
        wanted = exact_response(b, a, 1500)
        for result in results:
            assert gap(result.impulse_response(1500), wanted) < (1e-9 if system == (b, a) else 1e-4)


@given(designs(), st.sampled_from(["zpk", "sos"]))
def test_a_filter_in_factors_is_right_at_any_order_and_cutoff(design, output):
    wanted = signal.sosfilt(signal.iirfilter(**design, output="sos"), signal.unit_impulse(1500))
    assert gap(as_model(signal.iirfilter(**design, output=output)).system.impulse_response(1500), wanted) < 1e-9


@pytest.mark.parametrize("output", ["zpk", "sos"])
def test_the_order_of_many_sections_does_not_spoil_their_product(output):
    design = {"N": 41, "rp": 0.5, "Wn": [0.3, 0.45], "btype": "bandstop"}
    wanted = signal.freqz_zpk(*signal.cheby1(**design, output="zpk"), OMEGA)[1]
    assert gap(as_model(signal.cheby1(**design, output=output)).system.frequency_response(OMEGA), wanted) < 1e-10


def test_a_telephone_band_pass_in_direct_form_is_as_accurate_as_its_difference_equation():
    ba = signal.butter(4, [300, 3400], "band", fs=48000)
    system, wanted = StateSpace(*signal.tf2ss(*ba)), exact_response(*ba, 4096)
    assert gap(system.impulse_response(4096), wanted) < 1e-6
    assert gap(as_model(ba).system.impulse_response(4096), wanted) < 1e-12
    assert gap(system.frequency_response(OMEGA), np.exp(-1j * np.outer(OMEGA, np.arange(4096))) @ wanted) < 1e-6


@given(systems(), rngs, st.integers(1, 12), st.sampled_from(["dense", "triangular", "tib"]), methods)
def test_the_units_of_the_states_change_no_answer(system, rng, decades, shape, method):
    if shape == "triangular":
        t, q = linalg.schur(system.a)
        system = StateSpace(t, q.conj().T @ system.b, system.c @ q, system.d)
    system = lti.to_tib(system)[1] if shape == "tib" else system
    units = 10 ** rng.uniform(-decades, decades, system.order)
    scaled, wanted = in_units(system, units), dense_response(system)
    assert gap(scaled.frequency_response(OMEGA), wanted) < 1e-9
    assert gap(scaled.impulse_response(600), system.impulse_response(600)) < 1e-9
    assert gap(lti.hankel_singular_values(scaled), dense_hankel_values(system)) < 1e-6
    for made in (lti.to_tib(scaled)[1], lti.reduce_system(scaled, 10, method=method).system):
        assert gap(dense_response(made), wanted) < 1e-9
    p, q = lti.gramians(scaled)
    a, b, c = system.a + 0j, system.b, system.c
    assert gap(p * np.outer(units, units), linalg.solve_discrete_lyapunov(a, b @ b.conj().T)) < 1e-8
    assert gap(q / np.outer(units, units), linalg.solve_discrete_lyapunov(a.conj().T, c.conj().T @ c)) < 1e-8


@given(rngs, st.integers(2, 15), st.integers(2, 9), st.integers(1, 6), methods)
def test_the_error_stated_is_the_error_made_when_poles_nearly_coincide_or_nearly_touch_the_circle(
    rng, closeness, nearness, order, method
):
    twins = [0.6, 0.6 + 10.0**-closeness, rotation(0.8, 1), rotation(0.8, 1 + 10.0**-closeness)]
    system = with_poles(rng, [*twins, rotation(1 - 10.0**-nearness, 0.5)], 1, 1)
    result = lti.reduce_system(system, order, method=method)
    assert np.abs(result.system.poles()).max(initial=0) < 1
    difference = np.abs(dense_response(result.system) - dense_response(system)).max()
    if result.peak_bound is not None:
        assert difference <= result.peak_bound * (1 + 1e-6) + 1e-13 * result.hankel_values[0]
    lags = np.arange(2000)
    missed = linalg.norm(result.system.impulse_response(len(lags)) - system.impulse_response(len(lags)))
    p = linalg.solve_discrete_lyapunov(system.a, system.b @ system.b.T)
    norm = np.sqrt((system.c @ p @ system.c.T + system.d**2).item())
    assert missed / norm <= result.error * (1 + 1e-4) + 1e-12


UNSTABLE = [
    [1.0],
    [-1.0, 1.01],
    [20.0],
    [1e4, 1.5],
    [rotation(1, 0.31)],
    [rotation(3, 2), 1.2, 1.3, 1.4],
    [[[1, 1], [0, 1]]],
    [[[1, 1, 0], [0, 1, 1], [0, 0, 1]]],
]


@given(rngs, st.sampled_from(UNSTABLE), st.integers(0, 6), st.integers(0, 5), methods)
def test_reduction_keeps_the_unstable_part_and_bounds_the_rest(rng, blocks, decades, kept, method):
    system = with_poles(rng, [*blocks, *rng.uniform(-0.9, 0.9, 6), rotation(0.9, 1)])
    unstable = len(linalg.block_diag(*blocks))
    scaled = in_units(system, 10 ** rng.uniform(-decades, decades, system.order))
    wanted = dense_response(system)
    whole = lti.reduce_system(scaled, system.order, method=method, continuous=False)
    assert (whole.order, whole.unstable_order) == (system.order, unstable)
    assert gap(dense_response(whole.system), wanted) < 1e-8
    result = lti.reduce_system(scaled, unstable + kept, method="balanced", continuous=False)
    assert result.order == unstable + kept
    assert np.linalg.norm(dense_response(result.system) - wanted, 2, axis=(1, 2)).max() <= result.peak_bound * 1.001


@given(rngs, st.sampled_from(UNSTABLE), st.integers(0, 6))
def test_the_cascade_of_an_unstable_system_has_all_its_states(rng, blocks, decades):
    system = with_poles(rng, [*blocks, *np.linspace(-0.9, 0.9, 9)])
    cascade = forms.factor_cascade(in_units(system, 10 ** rng.uniform(-decades, decades, system.order)))
    assert sum(cascade.degrees) == system.order
    assert gap(dense_response(cascade.to_state_space()), dense_response(system)) < 1e-7


def test_states_that_are_never_reached_or_seen_are_left_out_though_unstable(rng):
    system = StateSpace(np.diag([2, 3, 4, 0.5, 0.2]), [[1], [0], [1], [1], [0]], [[1, 1, 0, 1, 1]], 1)
    q = linalg.qr(rng.standard_normal((5, 5)))[0]
    turned = StateSpace(q @ system.a @ q.T, q @ system.b, system.c @ q.T, 1)
    for made in (forms.factor_cascade(turned).to_state_space(), lti.reduce_system(turned, tolerance=1e-9).system):
        np.testing.assert_allclose(np.sort(made.poles().real), [0.5, 2])


def test_an_order_too_low_for_the_unstable_part_is_refused():
    with pytest.raises(InputError, match="2 unstable state"):
        lti.reduce_system(([1], [1, -2, 1]), 1)
