import numpy as np
from hypothesis import given
from varying_for_tests import Maker, close, hankel_ranks, hankel_values, makers

from streamflow.timevarying import (
    hankel_singular_values,
    input_normal_form,
    minimal_form,
    output_normal_form,
    schur_form,
)


def stages(system):
    return [system.stage(k, anticausal=way) for k in range(system.steps) for way in (False, True)]


@given(makers)
def test_normal_forms_keep_the_matrix_and_have_orthonormal_stages(make):
    system, dense = make.mixed()
    by_input, by_output = input_normal_form(system), output_normal_form(system)
    close(by_input.to_dense(), dense)
    close(by_output.to_dense(), dense)
    for a, b, _, _ in stages(by_input):
        close(a @ a.conj().T + b @ b.conj().T, np.eye(len(a)))
    for a, _, c, _ in stages(by_output):
        close(a.conj().T @ a + c.conj().T @ c, np.eye(a.shape[1]))


@given(makers)
def test_the_minimal_form_has_the_ranks_of_the_hankel_blocks(make):
    system, dense = make.deficient()
    minimal = minimal_form(system + 2 * system)
    close(minimal.to_dense(), 3 * dense)
    assert minimal.orders.tolist() == hankel_ranks(dense, system)
    assert minimal.anticausal_orders.tolist() == hankel_ranks(dense.T, system.transpose())


def test_a_system_less_itself_in_other_states_has_none():
    system = Maker(0, 30, True).mixed()[0]
    nothing = minimal_form(system - schur_form(system))
    assert not nothing.orders.any()
    assert not nothing.anticausal_orders.any()


@given(makers)
def test_hankel_singular_values_are_those_of_the_dense_blocks(make):
    system, dense = make.mixed(states=5)
    for ours, theirs in zip(hankel_singular_values(system), hankel_values(dense, system), strict=True):
        close(np.pad(ours, (0, len(theirs))), np.pad(theirs, (0, len(ours))))


@given(makers)
def test_the_schur_form_is_triangular_and_changes_no_norm(make):
    system, dense = make.mixed()
    triangular = schur_form(input_normal_form(system))
    close(triangular.to_dense(), dense)
    for a, b, _, _ in stages(triangular):
        assert not np.tril(a, -1).any()
        close(a @ a.conj().T + b @ b.conj().T, np.eye(len(a)))
