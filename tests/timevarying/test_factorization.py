import warnings

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from scipy import signal
from varying_for_tests import Maker, close, makers, singular_values

from streamflow.errors import InputError, StreamflowWarning
from streamflow.lti import ChannelModel, Fir
from streamflow.timevarying import from_banded, from_models, inner_coprime, inner_outer, outer_inner, outer_inverse


@given(makers)
def test_the_inner_coprime_factors_are_causal_and_one_is_unitary(make):
    system, dense = make.mixed()
    q, r = inner_coprime(system)
    assert q.is_causal
    assert r.is_causal
    close(q.to_dense().conj().T @ r.to_dense(), dense)
    close(q.to_dense() @ q.to_dense().conj().T, np.eye(len(dense)))


@given(makers, st.booleans())
def test_the_inner_factor_is_an_orthonormal_basis_of_the_range(make, deficient):
    system, dense = make.deficient(causal=True) if deficient else make.one_way()
    inner, outer = inner_outer(system)
    identity = np.eye(np.sum(singular_values(dense) > 1e-11))
    close(inner.to_dense() @ outer.to_dense(), dense)
    close(inner.to_dense().conj().T @ inner.to_dense(), identity)
    close(outer.to_dense() @ outer_inverse(outer).to_dense(), identity, 1e-7)


@given(makers, st.booleans())
def test_the_co_inner_factor_is_an_orthonormal_basis_of_the_rows(make, deficient):
    system, dense = make.deficient(causal=True) if deficient else make.one_way()
    outer, inner = outer_inner(system)
    identity = np.eye(np.sum(singular_values(dense) > 1e-11))
    close(outer.to_dense() @ inner.to_dense(), dense)
    close(inner.to_dense() @ inner.to_dense().conj().T, identity)
    close(outer_inverse(outer).to_dense() @ outer.to_dense(), identity, 1e-7)


def test_the_outer_factor_of_a_long_channel_has_its_zero_reflected():
    system = from_banded((1, 0), np.tile([[1.0], [-2.0]], 100), rows=101)
    column = inner_outer(system)[1].to_dense()[20:23, 20]
    close(column, [2, -1, 0])


@pytest.mark.parametrize("scale", [1e-60, 1e60])
def test_rank_decisions_do_not_depend_on_scale(scale):
    system, dense = Maker(3, 16, False).deficient(causal=True)
    assert inner_outer(system * scale)[0].shape[1] == np.linalg.matrix_rank(dense) > 0


@pytest.mark.parametrize("factorize", [inner_outer, outer_inner])
def test_a_system_that_is_singular_though_no_step_shows_it_is_reported(factorize):
    system = from_banded((1, 0), np.tile([[1.0], [-2.0]], 100))
    with pytest.warns(StreamflowWarning, match="must not be inverted"):
        left, right = factorize(system)
    close((left @ right).to_dense(), system.to_dense())


@pytest.mark.parametrize("factorize", [inner_outer, outer_inner])
def test_rounding_that_passes_for_rank_never_comes_back_in_silence(rng, factorize):
    warned = []
    for zero in (0.5, 1.2, 2) * 3:
        column, row = signal.convolve(rng.standard_normal((2, 2)), [[1, -zero]]), rng.standard_normal((2, 2))
        taps = np.array([[np.convolve(c, r) for r in row] for c in column]).transpose(2, 0, 1)
        system = from_models([ChannelModel(Fir(taps))], [0], 120, tail=3)
        with warnings.catch_warnings(record=True, action="always") as caught:
            rank = factorize(system)[0].shape[1]
        warned.append(bool(caught))
        assert warned[-1] == (rank != np.sum(singular_values(system.to_dense()) > 1e-11))
    assert 0 < sum(warned) < len(warned)


@pytest.mark.parametrize("wide", [True, False])
def test_spare_channels_keep_the_outer_inverse_bounded(wide):
    taps = np.array([[[1, 0]], [[-2, 1]]])  # the first channel alone has a zero at 2
    system = from_models([ChannelModel(Fir(taps if wide else taps.transpose(0, 2, 1)))], [0], 100)
    inverse = outer_inverse(system)
    assert inverse.is_causal
    assert np.abs(inverse.to_dense()).max() < 4
    close((system @ inverse if wide else inverse @ system).to_dense(), np.eye(100))


def test_what_is_not_causal_or_not_outer_is_refused():
    with pytest.raises(InputError, match="inner_coprime"):
        inner_outer(from_banded((1, 1), np.ones((3, 4))))
    with pytest.raises(InputError, match="at step 2"):
        outer_inverse(from_banded((0, 0), [[1, 1, 0, 1]]))
    with pytest.raises(InputError, match="from_dense"):
        outer_inner(np.eye(3))
