import runpy
from pathlib import Path

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from scipy import linalg, optimize

from streamflow.errors import InputError, RunError
from streamflow.lti import plan_moves


def general_solution(q, c, start, d, v):
    """Each move is a rise less a fall, both not negative, which makes a smooth problem for L-BFGS-B."""
    curvature = linalg.block_diag(*(np.diag(row) + f @ f.T for row, f in zip(d, v, strict=True)))
    summing = np.kron(np.tri(len(q)), np.eye(q.shape[1]))
    summing, prices = np.hstack([summing, -summing]), np.tile(c.ravel(), 2)

    def cost(parts):
        x = np.tile(start, len(q)) + summing @ parts
        return x @ (curvature @ x / 2 - q.ravel()) + prices @ parts, (curvature @ x - q.ravel()) @ summing + prices

    options = {"ftol": 0, "gtol": 1e-10, "maxcor": 50}
    best = optimize.minimize(cost, 0 * prices, jac=True, bounds=[(0, None)] * len(prices), options=options)
    return start + (summing @ best.x).reshape(q.shape), best.fun


@given(st.integers(0, 10**6).map(np.random.default_rng), st.integers(1, 6), st.integers(1, 5), st.integers(0, 3))
def test_the_plan_is_the_general_solvers(rng, periods, size, rank):
    q, start = 2 * rng.standard_normal((periods, size)), rng.standard_normal(size)
    c, d = np.maximum(rng.uniform(-0.3, 2, q.shape), 0), rng.uniform(0.2, 3, q.shape)
    v = rng.standard_normal((periods, size, rank))
    plan = plan_moves(q, c, start=start, diagonal=d, factors=v)
    positions, cost = general_solution(q, c, start, d, v)
    np.testing.assert_allclose(plan.positions, positions, atol=1e-5)
    assert plan.cost == pytest.approx(cost, abs=1e-8)
    assert -1e-14 <= plan.gap < 1e-8


def test_one_period_without_factors_is_soft_thresholding():
    plan = plan_moves([3.0, 1.2, -2.0], 0.5, start=1.0)
    np.testing.assert_allclose(plan.positions, [2.5, 1.0, -1.5])
    assert plan.positions[1] == 1.0


def test_the_gap_of_a_rough_plan_covers_its_excess_cost(rng):
    q = rng.standard_normal((40, 2))
    rough, exact = plan_moves(q, 2.0, tolerance=1e-2), plan_moves(q, 2.0)
    assert 0 < rough.cost - exact.cost <= rough.gap


def test_thousands_of_positions_and_long_horizons_settle(rng):
    wide = plan_moves(rng.standard_normal(3000), 0.5, factors=rng.standard_normal((3000, 20)))
    long = plan_moves(1 + rng.standard_normal((500, 1)), 100)
    assert max(wide.gap, long.gap) < 1e-5
    assert len(np.unique(long.positions)) < 10


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"change_cost": -1}, "must not be negative"),
        ({"diagonal": 0}, "above zero"),
        ({"start": [1, 2, 3]}, "start is shaped"),
        ({"factors": np.ones((3, 1))}, "factors must be shaped"),
        ({"pull": []}, "not be empty"),
        ({"pull": [1j, 0]}, "must be real"),
    ],
)
def test_bad_input_is_named(options, message):
    with pytest.raises(InputError, match=message):
        plan_moves(**{"pull": [1.0, 2.0], "change_cost": 1} | options)


def test_running_out_of_iterations_is_an_error(rng):
    with pytest.raises(RunError, match="did not settle in 3"):
        plan_moves(rng.standard_normal((50, 1)), 5, max_iterations=3)


def test_the_example_moves_less_and_misses_less_than_the_forecast(capsys):
    made = runpy.run_path(str(Path(__file__).parents[3] / "demos" / "smooth_actuator_move.py"))
    planned, forecast = made["plan"].positions, made["forecast"]
    assert np.abs(np.diff(planned, axis=0)).sum() < np.abs(np.diff(forecast, axis=0)).sum() / 2
    assert linalg.norm(planned - made["demand"]) < linalg.norm(forecast - made["demand"])
    assert "planned" in capsys.readouterr().out
