import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from varying_for_tests import close, hankel_ranks, makers

from streamflow import timevarying as tv
from streamflow.errors import InputError


@given(makers, st.booleans())
def test_the_inverse_is_numpys_with_the_fewest_states_and_multiplies_to_the_identity(make, shuffled):
    outputs = make.sizes()
    system, dense = make.mixed(outputs, make.rng.permutation(outputs) if shuffled else outputs)
    condition = np.linalg.cond(dense) if len(dense) else 1
    if condition > 1e12:
        with pytest.raises(InputError, match="singular"):
            tv.inverse(system)
        return
    inverse = tv.inverse(system)
    close(inverse.to_dense(), np.linalg.inv(dense), 1e-13 * condition)
    close((inverse @ system).to_dense(), np.eye(len(dense)), 1e-13 * condition**2)
    if not shuffled:
        assert np.all(inverse.orders <= system.orders)
        assert np.all(inverse.anticausal_orders <= system.anticausal_orders)


def test_the_inverse_of_a_band_has_its_states_though_no_leading_block_can_be_inverted_first(rng):
    bands = rng.uniform(1, 2, (4, 60))
    bands[1, 0] = 0
    system = tv.from_banded((2, 1), bands + np.array([[0], [0], [5], [0]]) * (np.arange(60) % 2 == 0))
    inverse, dense = tv.inverse(system), system.to_dense()
    close(inverse.to_dense(), np.linalg.inv(dense), 1e-9)
    assert inverse.orders.tolist() == hankel_ranks(dense, system)
    assert inverse.anticausal_orders.tolist() == hankel_ranks(dense.T, system.T)


def test_a_badly_scaled_system_is_inverted_entry_by_entry(rng):
    core, units = 3 * np.eye(30) - np.eye(30, k=1) - np.eye(30, k=-1), 10 ** rng.uniform(-8, 8, 30)
    close(tv.inverse(tv.from_dense(units[:, None] * core)).to_dense() * units, np.linalg.inv(core))


@given(makers, st.sampled_from([0, 0.1]))
def test_a_pseudo_inverse_becomes_a_system(make, weight):
    factored = tv.pseudo_inverse(make.mixed()[0], weight)
    close(tv.to_system(factored).to_dense(), factored.to_dense(), 1e-9)


def test_an_inverse_that_cuts_off_singular_values_has_no_small_realization():
    with pytest.raises(InputError, match="regularization"):
        tv.to_system(tv.pseudo_inverse(tv.from_dense(np.eye(20) - 2 * np.eye(20, k=-1)), tolerance=1e-4))
