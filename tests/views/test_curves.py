import numpy as np
import pytest
from scipy import linalg, signal

from streamflow import ChannelModel
from streamflow.lti.systems import Fir, StateSpace
from streamflow.views.curves import drawn
from streamflow.views.structure import model_structure
from streamflow.views.subjects import Inverse, Subject

ZEROS, POLES = [0.3, 1.2j, -1.2j], [0.9, 0.5 + 0.6j, 0.5 - 0.6j]
SYSTEM = StateSpace(*signal.zpk2ss(ZEROS, POLES, 0.4))


def gain_db(taps, hz):
    return 20 * np.log10(np.abs(signal.freqz(taps, worN=hz, fs=8000)[1]))


def roots(found):
    return np.sort_complex(np.round(found[0] + 1j * found[1], 8))


@pytest.mark.parametrize("rate", [0.1, 48000])
def test_the_response_and_the_impulse_are_scipys(rate):
    view = drawn(Subject("m", ChannelModel(SYSTEM, 7, rate)))
    (path,) = view["paths"]
    expected = signal.freqz_zpk(ZEROS, POLES, 0.4, view["frequencies"], fs=rate)[1]
    np.testing.assert_allclose(path["before"], 20 * np.log10(np.abs(expected)), atol=0.02)
    values = signal.dimpulse((ZEROS, POLES, 0.4, 1), n=len(path["impulse"]["values"]))[1][0][:, 0]
    np.testing.assert_allclose(path["impulse"]["values"], values, atol=1e-12)
    assert path["impulse"]["frames"][0] == 7


def test_each_of_two_separate_channels_has_only_its_own_roots():
    other = StateSpace(*signal.zpk2ss([-0.5], [0.2], 1))
    both = StateSpace(*(linalg.block_diag(getattr(SYSTEM, name), getattr(other, name)) for name in "abcd"))
    found = model_structure(ChannelModel(both))
    assert list(found["roots"]) == ["0,0", "1,1"]
    np.testing.assert_allclose(roots(found["roots"]["0,0"]["zeros"]), np.sort_complex(ZEROS))
    np.testing.assert_allclose(roots(found["roots"]["0,0"]["poles"]), np.sort_complex(POLES))
    np.testing.assert_allclose(roots(found["roots"]["1,1"]["zeros"]), [-0.5])
    gramians = [linalg.solve_discrete_lyapunov(a, b @ b.T) for a, b in ((both.a, both.b), (both.a.T, both.c.T))]
    expected = np.sort(np.sqrt(np.linalg.eigvals(gramians[0] @ gramians[1]).real))[::-1]
    np.testing.assert_allclose(found["hankel"]["values"], expected)


@pytest.mark.parametrize("recovers", [False, True])
def test_after_is_the_product_of_the_matrices_in_the_right_order(rng, recovers):
    channel, taps = 0.2 * rng.standard_normal((2, 3, 2, 2)) + np.eye(3)[0, :, None, None] * [[2, 1], [1, 3]]
    inverse = Inverse("eq", recovers, "inverting", taps, False, None, None)
    view = drawn(Subject("m", ChannelModel(Fir(channel), rate=8000), inverse=inverse))
    assert len(view["paths"]) == 4
    for path in view["paths"]:
        o, i = map(int, path["key"].split(","))
        pairs = [(taps[:, i, k], channel[:, k, i]) if recovers else (channel[:, o, k], taps[:, k, i]) for k in (0, 1)]
        whole = sum(np.convolve(*pair) for pair in pairs)
        np.testing.assert_allclose(path["after"], gain_db(whole, view["frequencies"]), atol=0.02)


def test_a_long_response_keeps_its_peaks_and_gets_roots_from_an_approximation(rng):
    time = np.arange(5000)
    model = ChannelModel(Fir(0.999**time * np.cos(0.3 * time) + 1e-5 * rng.standard_normal(5000)), rate=8000)
    values = drawn(Subject("m", model))["paths"][0]["impulse"]["values"]
    assert len(values) <= 2000
    assert (values.min(), values.max()) == (model.system.taps.min(), model.system.taps.max())
    found = model_structure(model)
    assert np.abs(roots(found["roots"]["0,0"]["poles"]) - 0.999 * np.exp(0.3j)).min() < 1e-3
    assert "approximation" in found["roots"]["0,0"]["note"]


@pytest.mark.filterwarnings("error")
@pytest.mark.parametrize("rate", [None, 8000])
@pytest.mark.parametrize(
    "system",
    [
        Fir([0.0]),
        Fir([2.0]),
        Fir([0.0, 0.0, 1.0]),
        Fir([1, 0.5j]),
        StateSpace(np.zeros((0, 0)), np.zeros((0, 1)), np.zeros((1, 0)), [[3]]),
        StateSpace([[1.0]], [[1]], [[1]]),
        StateSpace([[40.0]], [[1]], [[1]]),
    ],
    ids=["zero", "gain", "delay", "complex", "no states", "integrator", "unstable"],
)
def test_odd_models_are_drawn_as_far_as_they_can_be(system, rate):
    model = ChannelModel(system, rate=rate)
    view, structure = drawn(Subject("m", model, preview=True)), model_structure(model)
    assert np.isfinite(view["paths"][0]["before"]).all()
    unstable = isinstance(system, StateSpace) and system.order == 1
    assert ("unstable" in structure["hankel"]["note"]) == unstable
