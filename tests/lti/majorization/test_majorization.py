import runpy
from pathlib import Path

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from scipy import optimize
from systems_for_tests import random_array

from streamflow.errors import InputError
from streamflow.lti import StateSpace, rotation_to_diagonal, schur_horn

seeds = st.integers(0, 10**6).map(np.random.default_rng)


def assert_solves(values, diagonal):
    q, permutation = schur_horn(values, diagonal)
    assert sorted(permutation) == list(range(len(values)))
    assert not np.tril(q, -2).any()
    np.testing.assert_allclose(q @ q.T, np.eye(len(q)), atol=1e-14)
    np.testing.assert_allclose(np.diag(q @ np.diag(values[permutation]) @ q.T), diagonal, atol=1e-12)


@settings(max_examples=200)
@given(st.lists(st.integers(-4, 4), min_size=1, max_size=12), seeds, st.integers(1, 4))
def test_any_mixture_of_the_eigenvalues_is_reached_by_a_hessenberg_matrix(values, rng, mixed):
    values = np.array(values) / 3
    assert_solves(values, np.sort(np.mean([rng.permutation(values) for _ in range(mixed)], axis=0))[::-1])


def test_it_succeeds_exactly_when_a_linear_programme_finds_a_doubly_stochastic_matrix(rng):
    n, outcomes = 5, []
    for _ in range(40):
        values, diagonal = (x - x.mean() for x in (rng.standard_normal(n), -0.8 * np.sort(rng.standard_normal(n))))
        rows = np.vstack([np.kron(np.eye(n), values), np.kron(np.eye(n), np.ones(n)), np.kron(np.ones(n), np.eye(n))])
        outcomes.append(optimize.linprog(np.zeros(n * n), A_eq=rows, b_eq=np.r_[diagonal, np.ones(2 * n)]).success)
        if outcomes[-1]:
            assert_solves(values, diagonal)
        else:
            with pytest.raises(InputError, match="no such matrix exists"):
                schur_horn(values, diagonal)
    assert 5 < sum(outcomes) < 35


@given(seeds, st.integers(1, 8), st.booleans())
def test_a_hermitian_matrix_is_turned_to_a_diagonal_in_any_order(rng, n, real):
    half = random_array(rng, (n, n), real)
    matrix = half + half.conj().T
    wanted = rng.permutation(np.diag(matrix).real)
    for diagonal, expected in ((wanted, wanted), (None, wanted.mean())):
        u = rotation_to_diagonal(matrix, diagonal)
        np.testing.assert_allclose(u @ u.conj().T, np.eye(n), atol=1e-13)
        np.testing.assert_allclose(np.diag(u @ matrix @ u.conj().T), expected, atol=1e-12)


@pytest.mark.parametrize(
    ("call", "message"),
    [
        (lambda: schur_horn([2, 0], [1, 0.5]), "adds up to 1.5"),
        (lambda: schur_horn([2, 0], [0.5, 1.5]), "falling order"),
        (lambda: schur_horn([2, 0], [2]), "2 eigenvalues but 1"),
        (lambda: schur_horn([1j], [1]), "real numbers"),
        (lambda: rotation_to_diagonal([[1, 2], [0, 1]]), "symmetric"),
        (lambda: rotation_to_diagonal([1, 2]), "square"),
    ],
)
def test_bad_input_is_named(call, message):
    with pytest.raises(InputError, match=message):
        call()


def state_energies(system):
    return np.sum(StateSpace(system.a, system.b, np.eye(system.order)).impulse_response(2000) ** 2, axis=(0, 2))


def test_the_example_evens_out_the_states_and_keeps_the_filter(capsys):
    made = runpy.run_path(str(Path(__file__).parents[3] / "demos" / "equal_state_variances.py"))
    before, after = (state_energies(made[name]) for name in ("system", "even"))
    assert before.max() > 5 * before.min()
    np.testing.assert_allclose(after, before.mean(), rtol=1e-8)
    np.testing.assert_allclose(made["even"].impulse_response(200), made["system"].impulse_response(200), atol=1e-10)
    assert "after" in capsys.readouterr().out
