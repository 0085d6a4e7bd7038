from unittest import mock

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from varying_for_tests import Maker, close, edges, makers, singular_values

from streamflow.errors import InputError
from streamflow.storable import from_plain, to_plain
from streamflow.timevarying import CascadeState, GivensCascade, from_banded, givens_cascade, inner_coprime


@given(makers)
def test_the_cascade_computes_the_dense_product_with_the_least_gain(make):
    system, dense = make.one_way()
    cascade, sent = givens_cascade(system), 1j * make.array(dense.shape[1])
    close(cascade.run(sent)[0], dense @ sent)
    norm = singular_values(dense).max(initial=0.0)
    assert norm < cascade.gain <= max(1, 2 * norm)


@given(makers)
def test_a_lossless_system_is_factored_without_embedding(make):
    lossless = inner_coprime(make.mixed()[0])[0]
    cascade, sent = givens_cascade(lossless), make.array(lossless.shape[1])
    close(cascade.run(sent)[0], lossless.to_dense() @ sent)
    assert cascade.gain == 1


@given(makers)
def test_blocks_with_a_stored_state_give_the_same_bits(make):
    system, _ = make.one_way()
    cascade, sent = givens_cascade(system), make.array(system.shape[1])
    state, pieces = None, []
    for block in np.split(sent, np.sort(make.rng.choice(edges(system.inputs), 4))):
        piece, state = cascade.run(block, from_plain(to_plain(state)))
        pieces.append(piece)
    assert np.array_equal(np.concatenate(pieces), cascade.run(sent)[0])
    assert state.step == make.steps


def test_a_scalar_channel_takes_two_rotations_a_state_and_one_more(rng):
    counts = givens_cascade(from_banded((5, 0), rng.standard_normal((6, 40)))).arrays()["counts"]
    assert np.all(counts[6:34] == 2 * 5 + 1 + 1)  # the last is a sign


@given(makers, st.booleans())
def test_a_cascade_made_in_pieces_is_the_same(make, lossless):
    system = inner_coprime(make.mixed()[0])[0] if lossless else make.one_way()[0]
    sent = make.array(system.shape[1])
    with mock.patch("streamflow.timevarying.cascade._PIECE_NUMBERS", 60):
        close(givens_cascade(system).run(sent)[0], system.to_dense() @ sent)


def test_a_cascade_survives_a_file(tmp_path):
    make = Maker(0, 12, True)
    system, dense = make.one_way()
    np.savez(tmp_path / "cascade.npz", **givens_cascade(system).arrays())
    sent = make.array(dense.shape[1])
    with np.load(tmp_path / "cascade.npz", allow_pickle=False) as stored:
        close(GivensCascade(stored).run(sent)[0], dense @ sent)


@pytest.fixture
def cascade():
    return givens_cascade(Maker(0, 5, False).one_way(np.full(5, 2), np.full(5, 2))[0])


@pytest.mark.parametrize(
    ("name", "damage", "message"),
    [
        ("version", lambda value: value + 1, "format version 2"),
        ("pairs", lambda value: -value, "pairs must be whole numbers"),
        ("pairs", lambda value: value[1:], "pairs must have shape"),
        ("counts", lambda value: value + 1, "pairs must have shape"),
        ("orders", lambda value: value[1:], "orders must have shape"),
        ("inputs", lambda value: value / 2, "inputs must be whole numbers"),
        ("sines", lambda value: 2 * value, "rotations"),
        ("gain", lambda value: value * np.nan, "not finite"),
    ],
)
def test_damaged_arrays_are_refused(cascade, name, damage, message):
    arrays = cascade.arrays()
    with pytest.raises(InputError, match=message):
        GivensCascade({**arrays, name: damage(arrays[name])})


def test_samples_and_states_that_do_not_fit_are_refused(cascade):
    with pytest.raises(InputError, match="inside step 1"):
        cascade.run(np.ones(3))
    with pytest.raises(InputError, match="takes 10"):
        cascade.run(np.ones((6, 2)))
    with pytest.raises(InputError, match="does not belong"):
        cascade.run(np.ones(2), CascadeState(1, np.ones(9)))
    with pytest.raises(InputError, match="cosines"):
        GivensCascade({"gain": 1})
