import numpy as np
import pytest
from scipy import linalg
from systems_for_tests import dense_hankel_values, difference, gap

from streamflow.kernels.hessenberg import shifted_solves
from streamflow.lti import StateSpace, reduce_system
from streamflow.lti.reduction import glover, stable_subspace


@pytest.mark.parametrize("size", [1, 2, 30])
def test_shifted_hessenberg_solves_are_those_of_a_dense_solver(rng, size):
    h = np.triu(rng.standard_normal((size, size)), -1)
    shifts, sides = np.array([0.3, 1j, 20 - 2j]), rng.standard_normal((3, size, 2)).view(complex)[..., 0]
    for shift, side, x in zip(shifts, sides, shifted_solves(h.T.copy(), shifts, sides), strict=True):
        assert gap(x, linalg.solve(h - shift * np.eye(size), side)) < 1e-10


@pytest.fixture(scope="module")
def modes():
    """Sixty lightly damped modes of like strength, so that no state can be left out of Glover's construction."""
    rng = np.random.default_rng(0)
    blocks = (0.995 * linalg.expm([[0, angle], [-angle, 0]]) for angle in rng.uniform(0.05, 3, 60))
    return StateSpace(linalg.block_diag(*blocks), rng.standard_normal((120, 2)), rng.standard_normal((3, 120)))


@pytest.mark.parametrize(("order", "rounds", "used"), [(1, 8, True), (7, 8, True), (20, 8, True), (20, 1, False)])
def test_the_optimum_is_reached_by_iteration_or_when_that_fails_by_the_schur_form(
    modes, monkeypatch, order, rounds, used
):
    terms = []
    monkeypatch.setattr(stable_subspace, "_ROUNDS", rounds)
    monkeypatch.setattr(
        glover, "stable_term", lambda *given: terms.append(stable_subspace.stable_term(*given)) or terms[0]
    )
    model = reduce_system(modes, order, method="hankel").system
    assert [term is not None for term in terms] == [used]
    assert model.order == order
    assert dense_hankel_values(difference(modes, model))[0] == pytest.approx(
        dense_hankel_values(modes)[order], rel=1e-8
    )
