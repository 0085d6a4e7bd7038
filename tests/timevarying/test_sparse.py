import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from scipy import sparse
from scipy.sparse.linalg import spsolve
from varying_for_tests import close, makers

from streamflow import timevarying as tv
from streamflow.errors import InputError


@given(makers, st.integers(0, 30), st.sampled_from([0, 0.05, 0.3, 1]), st.sampled_from([2, 99]))
def test_any_pattern_is_kept_to_the_bit(make, rows, density, width):
    dense = make.array(rows, 2 * make.steps) * (make.rng.random((rows, 2 * make.steps)) < density)
    dense = np.triu(np.tril(dense, width), -width)
    for form in (sparse.csc_array, sparse.coo_matrix):
        system = tv.from_sparse(form(dense))
        assert np.array_equal(system.to_dense(), dense)
        assert np.array_equal(system.T.to_dense(), dense.T)
    close(tv.from_dense(sparse.csr_array(dense)).to_dense(), dense)


def test_a_periodic_band_with_a_border_has_few_states_and_is_solved_as_superlu_solves_it(rng):
    size = 1500
    matrix = sparse.diags_array(
        [-1.0, -1.0, 4.0, -1.0, -1.0], offsets=[1 - size, -1, 0, 1, size - 1], shape=(size, size)
    )
    border = sparse.coo_array(rng.uniform(-1, 1, (size, 1)) / size)
    matrix = sparse.block_array([[matrix, border], [border.T, [[5.0]]]], format="csc")
    system, measured = tv.from_sparse(matrix), rng.standard_normal(size + 1)
    assert system.orders.max() == system.anticausal_orders.max() == 3
    for solution in (tv.solve(matrix, measured), tv.least_squares(matrix, measured), tv.inverse(matrix) @ measured):
        close(solution, spsolve(matrix, measured))


def test_duplicates_add_up_and_the_matrix_is_left_alone():
    matrix = sparse.coo_array(([1, 2, 0], ([1, 1, 0], [0, 0, 1])))
    assert tv.from_sparse(matrix).to_dense().tolist() == [[0, 0], [3, 0]]
    assert matrix.nnz == 3


@pytest.mark.parametrize(
    ("matrix", "message"),
    [
        (np.eye(3), "from_dense"),
        (sparse.coo_array([[np.nan]]), "not finite"),
        (sparse.eye_array(4000, k=-2000), "reverse_cuthill_mckee"),
        (sparse.coo_array((1 << 30, 1 << 30)), "limit"),
    ],
)
def test_what_cannot_be_realized_is_refused(matrix, message):
    with pytest.raises(InputError, match=message):
        tv.from_sparse(matrix)
