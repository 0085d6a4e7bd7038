"""Every form in which people have a system, through every function that takes one."""

import control
import numpy as np
import pytest
from numpy.testing import assert_allclose
from scipy import signal, sparse
from systems_for_tests import OMEGA, gap

from streamflow import InputError, StreamflowWarning, lti
from streamflow.lti import ChannelModel, Fir, StateSpace, as_model, forms

BA, ZPK, SOS = (signal.cheby1(5, 1, 0.2, output=output) for output in ("ba", "zpk", "sos"))
ABCD = signal.tf2ss(*BA)
TAPS = signal.sosfilt(SOS, signal.unit_impulse(900))
FORMS = {
    "ba": BA,
    "zpk": ZPK,
    "sos": SOS,
    "sos as lists": SOS.tolist(),
    "abcd": ABCD,
    "sparse abcd": tuple(map(sparse.csr_array, ABCD)),
    "abcd and dt": (*ABCD, 0.5),
    "fractions and dt": (BA[0][None], BA[1], 0.5),
    "roots and dt": (*ZPK, 0.5),
    "scipy fractions": signal.dlti(*BA),
    "scipy roots": signal.dlti(*ZPK),
    "scipy matrices": signal.dlti(*ABCD),
    "control fractions": control.tf(*BA, True),
    "control matrices": control.ss(*ABCD, 0.1),
    "model": ChannelModel(StateSpace(*ABCD), rate=100),
    "lattice": forms.lattice_from_polynomials(*BA),
}


@pytest.mark.parametrize("name", FORMS)
def test_every_function_takes_every_form(name):
    given = FORMS[name]
    converted = [
        as_model(given),
        lti.reduce_system(given, 5),
        lti.to_tib(given)[1],
        forms.to_sos(given),
        forms.to_lattice(given),
        forms.factor_cascade(given),
        forms.to_scipy(given),
        forms.to_control(given),
    ]
    for each in converted:
        assert gap(as_model(each).system.impulse_response(900), TAPS) < 1e-9
    assert_allclose(lti.hankel_singular_values(given, 5), lti.hankel_singular_values(TAPS, 5), rtol=1e-6)
    p, q = lti.gramians(given)
    assert np.sqrt(np.linalg.eigvals(p @ q).real.max()) == pytest.approx(lti.hankel_singular_values(TAPS, 1)[0])


def test_the_functions_that_design_and_compare_take_polynomials():
    ba = [1, 0.5], [1, -0.8]
    taps = signal.lfilter(*ba, signal.unit_impulse(300))
    assert lti.information_distance(ba, taps) < 1e-9
    assert lti.reduce_cepstrum(ba, tolerance=1e-3).error <= 1e-3
    assert_allclose(np.convolve(lti.recovery_filter(ba, 3).ravel(), taps)[:6], [0, 0, 0, 1, 0, 0], atol=1e-5)
    assert lti.Trajectory([ba], [0])[0].system.order == 1


@pytest.mark.parametrize(
    ("b", "a"),
    [
        ([1], [1, -0.5, 0.1]),
        ([0, 1, -2], [2, -1.2, 0.8]),
        (2.0, [1, -0.5]),
        (signal.firwin(200, 0.1), [1, -0.99]),
        ([1, 2, 3], 2),
        ([1, 1j], [2j, 0.5, 0.3 + 0.1j]),
        ([1], [1, -2, 1]),
        ([0, 0, 1, 3], [1, -1.02]),
        ([0], [1, -1.5]),
        ([1], np.r_[1, np.zeros(99), -1]),
    ],
)
def test_polynomials_are_read_as_lfilter_reads_them(b, a):
    wanted = signal.lfilter(np.atleast_1d(b), np.atleast_1d(a), signal.unit_impulse(400))
    assert_allclose(as_model((b, a)).system.impulse_response(400).ravel(), wanted, rtol=1e-9, atol=1e-12)


@pytest.mark.filterwarnings("ignore:Badly conditioned")
def test_what_cont2discrete_returns_keeps_its_rate_and_its_lag():
    for plant in (([1], [1, 3, 2]), ([], [-1, -2], 1), signal.tf2ss([1], [1, 3, 2])):
        model = as_model(signal.cont2discrete(plant, 0.1))
        times = 0.1 * np.arange(50)
        assert model.rate == 10
        assert_allclose(np.cumsum(model.taps()[:50]), 0.5 - np.exp(-times) + 0.5 * np.exp(-2 * times), atol=1e-12)


@pytest.mark.parametrize("given", [(1, 0.5), (1, 0.5, 0.25), [[1, 0], [0.5, 0]], np.ones(6), 0.9 ** np.ones((50, 6))])
def test_taps_stay_taps(given):
    assert_allclose(as_model(given).system.taps, Fir(given).taps)


@pytest.mark.parametrize(
    ("given", "message"),
    [
        (np.array(BA), "could be the b and a"),
        (list(BA), "could be the b and a"),
        (2 * SOS, "could be second-order sections"),
        (SOS[1], "could be second-order sections"),
        (([1, 2], [1, -0.5], 0.1), r"could be \(z, p, k\)"),
        (([1, 2], [0, 1]), "must not be zero"),
        (([1, np.nan], [1, 0.5]), "b holds values that are not finite"),
        (([0.1, 0.2], [0.5], 1), "not causal"),
        (([1, 2], [3], [4], [5]), "none of"),
        (([1, [2]], [3]), "not made of arrays"),
        ((np.ones(5000), [1, 0.5]), "over the limit"),
        ((*ABCD, 0), "above zero"),
        (signal.lti([1], [1, 1]), "continuous-time"),
        (control.frd([1, 2], [1, 2]), "got a FrequencyResponseData"),
        ("model.npz", "load_model"),
        (lti.tib_from_poles([0.5]), "got a TibBasis"),
    ],
)
def test_what_could_be_two_things_or_is_no_system_is_asked_about(given, message):
    with pytest.raises(InputError, match=message):
        as_model(given)


def test_polynomials_that_rounding_has_spoiled_are_warned_of():
    with pytest.warns(StreamflowWarning, match="give second-order sections"):
        as_model(signal.butter(10, 0.005))


def test_a_rate_is_added_but_never_replaced():
    assert as_model(BA, rate=8000).rate == 8000
    with pytest.raises(InputError, match="is for 100 Hz"):
        as_model(FORMS["model"], rate=8000)
    with pytest.raises(InputError, match="as_model"):
        ChannelModel(BA)


def test_a_reduction_keeps_the_delay_of_its_model_apart():
    result = lti.reduce_system(ChannelModel(Fir(TAPS), delay=10_000, rate=50, output_names=("level",)), 5)
    assert (result.order, result.model.delay, result.model.rate, result.model.output_names) == (
        5,
        10_000,
        50,
        ("level",),
    )
    assert as_model(result) is result.model


def test_a_model_gives_its_response_in_hertz_with_its_delay():
    model, hz = ChannelModel(as_model(SOS).system, delay=7, rate=8000), OMEGA * 8000 / (2 * np.pi)
    wanted = signal.freqz(np.r_[np.zeros(7), BA[0]], BA[1], hz, fs=8000)[1]
    assert_allclose(model.frequency_response(hz)[:, 0, 0], wanted, atol=1e-10)
    assert_allclose(ChannelModel(Fir([1, 1])).frequency_response(0.25), [[[1 - 1j]]])
    with pytest.raises(InputError, match="no rate"):
        ChannelModel(Fir([1, 1])).frequency_response(1000)
