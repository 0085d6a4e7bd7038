import control
import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from numpy.testing import assert_allclose
from scipy import signal
from systems_for_tests import systems

from streamflow.errors import InputError
from streamflow.lti import ChannelModel, Fir, StateSpace
from streamflow.lti.forms import from_control, from_scipy, to_control, to_scipy

OMEGA = np.linspace(0.1, 3, 13)
Z = np.exp(1j * OMEGA)


@given(systems(), st.integers(0, 4), st.sampled_from([None, 49.0, 44100.0]))
def test_a_round_trip_keeps_response_delay_and_rate(system, delay, rate):
    model = ChannelModel(system, delay, rate)
    wanted = system.frequency_response(OMEGA) * Z[:, None, None] ** -delay
    for there, back in [(to_scipy, from_scipy), (to_control, from_control)][: 1 + system.is_real]:
        returned = back(there(model))
        assert returned.rate == rate
        assert_allclose(returned.system.frequency_response(OMEGA), wanted, atol=1e-9)


def test_both_libraries_simulate_what_they_are_given():
    model = ChannelModel(Fir([1, -2, 3]), delay=2, rate=10, input_names=("valve",), output_names=("level",))
    u, wanted = signal.unit_impulse(7), [0, 0, 1, -2, 3, 0, 0]
    assert_allclose(signal.dlsim(to_scipy(model), u)[1][:, 0], wanted)
    assert_allclose(control.forced_response(to_control(model), U=u).outputs, wanted)
    assert from_control(to_control(model)).output_names == ("level",)


@pytest.mark.parametrize(
    "arguments",
    [
        ([1, 2], [2, -1, 0.5, 0.1]),
        ([3], [2]),
        ([], [0.5], 2),
        ([], [], 2),
        ([0.1], [0.5, 0.2 + 0.3j, 0.2 - 0.3j], 2),
        ([1j, -1j], [0.5, 0.2, 0.1, 0.6, -0.4], -1),
        ([0.1j], [0.5, 0.2 + 0.3j], 2),
        signal.ellip(14, 0.1, 80, 0.05, output="zpk"),
    ],
)
def test_scipy_fractions_and_roots_keep_their_response(arguments):
    system = signal.dlti(*arguments)
    if len(arguments) == 2:
        wanted = np.polyval(system.num, Z) / np.polyval(system.den, Z)
    else:
        wanted = signal.freqz_zpk(*arguments, OMEGA)[1]
    assert_allclose(from_scipy(system).system.frequency_response(OMEGA)[:, 0, 0], wanted, atol=1e-10)


def test_a_matrix_of_fractions_shares_the_states_of_equal_denominators():
    system = control.tf([[[1], [1, 0]], [[2, 1], [4]]], [[[1, -0.5], [1, 0.2, 0.1]], [[2, -1], [1]]], 0.5)
    model = from_control(system)
    assert (model.system.order, model.rate) == (3, 2)
    assert_allclose(model.system.frequency_response(OMEGA), system(Z).transpose(2, 0, 1), atol=1e-12)


@pytest.mark.parametrize(
    ("convert", "given", "message"),
    [
        (from_scipy, signal.lti([1], [1, 1]), "continuous-time"),
        (from_control, control.tf([1], [1, 1]), "continuous-time"),
        (from_scipy, signal.dlti([1, 0, 0], [1, 1]), "not causal"),
        (from_scipy, signal.dlti([1, 2], [0.5], 1), "not causal"),
        (from_scipy, ([1], [1]), "got a tuple"),
        (from_control, "plant", "got a str"),
        (to_control, StateSpace(0.5j, 1, 1), "real systems"),
        (to_scipy, ChannelModel(Fir([1]), delay=10**6), "apply model.delay apart"),
    ],
)
def test_what_does_not_convert_is_refused(convert, given, message):
    with pytest.raises(InputError, match=message):
        convert(given)
