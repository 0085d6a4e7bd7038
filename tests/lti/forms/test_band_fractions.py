import numpy as np
import pytest
from hypothesis import given
from numpy.testing import assert_allclose
from scipy import linalg
from systems_for_tests import systems

from streamflow.errors import InputError
from streamflow.lti import tib_from_poles, to_tib
from streamflow.lti.forms import band_fraction, to_lattice


def assert_is_pair(fraction, pair):
    assert_allclose(linalg.solve(fraction.m.toarray(), fraction.n.toarray()), pair.a, atol=1e-8)
    state, inputs = np.arange(pair.order) + 1.0, np.arange(pair.inputs) - 0.5
    assert_allclose(fraction.advance(state, inputs), pair.a @ state + pair.b @ inputs, atol=1e-7)
    assert np.count_nonzero(fraction.b.any(axis=1)) <= pair.inputs


def test_one_input_gives_the_published_bidiagonal_matrices_even_with_a_pole_at_zero():
    poles = np.array([0.5 + 0.2j, 0, -0.9, 0.3j, 0.99])
    c = 1 / np.sqrt(1 - abs(poles) ** 2)
    s = poles * c
    fraction = band_fraction(tib_from_poles(poles))
    assert_allclose(fraction.m.toarray(), np.diag(c) + np.diag(s[:-1].conj(), -1), atol=1e-13)
    assert_allclose(fraction.n.toarray(), np.diag(s) + np.diag(c[:-1], -1), atol=1e-13)
    assert_allclose(fraction.b, np.eye(5, 1), atol=1e-13)


@given(systems())
def test_a_tib_pair_is_a_ratio_of_lower_bands(system):
    basis = to_tib(system)[0]
    fraction = band_fraction(basis)
    assert_is_pair(fraction, basis)
    assert np.isrealobj(fraction.n) == system.is_real
    assert np.all(np.less_equal(linalg.bandwidth(fraction.m.toarray()), (system.inputs, 0)))
    assert np.all(np.less_equal(linalg.bandwidth(fraction.n.toarray()), np.add((system.inputs, 0), system.is_real)))


@given(systems())
def test_a_lattice_is_a_ratio_of_an_upper_and_a_lower_band(system):
    lattice = to_lattice(system)
    fraction = band_fraction(lattice)
    assert_is_pair(fraction, lattice.to_state_space())
    assert np.all(np.less_equal(linalg.bandwidth(fraction.m.toarray()), (0, system.inputs)))
    assert linalg.bandwidth(fraction.n.toarray())[0] <= system.inputs
    assert not np.triu(fraction.n.toarray(), 1)[: -system.inputs].any()


def test_null_vectors_that_break_the_condition_are_reported():
    with pytest.raises(InputError, match="before state 3 are dependent"):
        band_fraction(tib_from_poles([0.1, 0.2, 0.3], [[1, 0], [1, 0], [0, 1]]))
