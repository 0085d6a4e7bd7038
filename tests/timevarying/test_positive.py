import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from varying_for_tests import close, makers

from streamflow import timevarying as tv
from streamflow.errors import InputError, StreamflowWarning
from streamflow.timevarying.scaling import Scales, scaled


@given(makers, st.sampled_from([0, 8]))
def test_the_cholesky_factor_and_the_determinant_are_numpys_at_any_scale(make, decades):
    root, dense = make.mixed()
    sizes = root.outputs
    system = root @ root.adjoint() + tv.from_dense(np.eye(len(dense)), sizes, sizes)
    dense, units = dense @ dense.conj().T + np.eye(len(dense)), 10 ** make.rng.uniform(-decades, decades, len(dense))
    factor = tv.cholesky(scaled(system, Scales(units, units)))
    assert factor.is_causal
    assert np.all(factor.orders <= system.orders)
    close(factor.to_dense() / units[:, None], np.linalg.cholesky(dense))
    assert tv.log_determinant(system) == pytest.approx(np.linalg.slogdet(dense)[1], abs=1e-10)
    assert 2 * (tv.log_determinant(factor) - np.log(units).sum()) == pytest.approx(
        tv.log_determinant(system), abs=1e-10
    )


@given(makers, st.booleans())
def test_the_determinant_of_any_square_system_is_numpys(make, shuffled):
    outputs = make.sizes()
    system, dense = make.mixed(outputs, make.rng.permutation(outputs) if shuffled else outputs)
    if not len(dense) or np.linalg.cond(dense) < 1e9:
        assert tv.log_determinant(system) == pytest.approx(np.linalg.slogdet(dense)[1], abs=1e-8)
    else:
        with pytest.raises(InputError, match="singular"):
            tv.log_determinant(system)


@pytest.mark.parametrize(
    ("dense", "message"),
    [
        ([[2, 1], [0, 2]], "Hermitian"),
        ([[2, 1j], [1j, 2]], "Hermitian"),
        ([[1, 2], [2, 1]], "step 1"),
        ([[1, 0], [0, -1]], "entry 1"),
        (np.eye(100) - 0.01, "not positive definite"),
        (np.ones((2, 3)), "square"),
    ],
)
def test_what_has_no_cholesky_factor_is_refused(dense, message):
    with pytest.raises(InputError, match=message):
        tv.cholesky(tv.from_dense(dense))


def test_a_nearly_singular_covariance_is_warned_of():
    with pytest.warns(StreamflowWarning, match="nearly singular"):
        tv.cholesky(tv.from_dense(np.ones((50, 50)) + 1e-11 * np.eye(50)))
