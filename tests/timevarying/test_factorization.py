import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from varying_for_tests import Maker, close, makers, singular_values

from streamflow.errors import InputError
from streamflow.timevarying import from_banded, inner_coprime, inner_outer, outer_inner, outer_inverse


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


def test_what_is_not_causal_or_not_outer_is_refused():
    with pytest.raises(InputError, match="inner_coprime"):
        inner_outer(from_banded((1, 1), np.ones((3, 4))))
    with pytest.raises(InputError, match="at step 2"):
        outer_inverse(from_banded((0, 0), [[1, 1, 0, 1]]))
    with pytest.raises(InputError, match="from_dense"):
        outer_inner(np.eye(3))
