import numpy as np
import pytest
from numpy.testing import assert_allclose
from systems_for_tests import random_system

from streamflow.lti import StateSpace
from streamflow.lti.balancing.schur import upper_schur


@pytest.mark.parametrize("left_first", [False, True])
@pytest.mark.parametrize("real", [True, False])
@pytest.mark.parametrize("gains", [(1, 1, 1), (1, 0, 1), (0, 1, 0), (1e-150, 1e-150, 1e150)])
def test_a_dense_system_keeps_its_response_in_schur_form(rng, left_first, real, gains):
    system = random_system(rng, 60, 2, 2, real)
    a, b, c = system.a, system.b * gains[2], system.c * np.array(gains[:2])[:, None]
    form, count = upper_schur((a, b, c), left_first)
    wanted = StateSpace(a, b, c).impulse_response(50)
    assert_allclose(StateSpace(*form).impulse_response(50), wanted, atol=1e-11)
    assert not np.tril(form[0], -2 if real else -1).any()
    assert count == left_first * np.sum(system.poles().real < 0)
    assert np.all(np.diagonal(form[0])[:count].real < 0)
