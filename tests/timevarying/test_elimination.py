import numpy as np
import pytest
from scipy import linalg
from varying_for_tests import close

from streamflow import timevarying as tv
from streamflow.errors import InputError, StreamflowWarning
from streamflow.timevarying import elimination


@pytest.fixture(autouse=True)
def at_any_length(monkeypatch):
    monkeypatch.setattr(elimination, "MIN_STEPS", 1)


def dominant(rng, lower, upper, steps=300):
    bands = rng.uniform(-1, 1, (lower + upper + 1, steps))
    bands[upper] = (lower + upper + 0.1) * rng.choice([-1, 1], steps)
    return bands


@pytest.mark.parametrize("widths", [(3, 3), (3, 1), (0, 3), (3, 0)])
@pytest.mark.parametrize("steps", [5, 300])
def test_a_dominant_band_is_eliminated_in_any_layout(rng, widths, steps):
    system = tv.from_banded(widths, dominant(rng, *widths, steps))
    measured = rng.standard_normal((steps, 2)) + 1j * rng.standard_normal((steps, 2))
    for one in (system, system.T, tv.schur_form(system)):
        found, dense = elimination.solve_by_elimination(one, measured), one.to_dense()
        close(found.solution, np.linalg.solve(dense, measured), 1e-13)
        close(tv.solve(one, measured[:, 0].real), found.solution[:, 0].real, 1e-15)
        assert tv.log_determinant(one) == pytest.approx(np.linalg.slogdet(dense)[1], rel=1e-12)


def test_a_covariance_with_a_long_memory_is_eliminated(rng):
    times, rates = np.sort(rng.uniform(0, 3, 400)), np.array([0.01, 1, 5])
    dense = np.exp(-np.abs(times[:, None] - times)[:, :, None] * rates).sum(axis=2) + 1e-3 * np.eye(400)
    decay = np.exp(-np.outer(np.diff(times, append=9), rates))[:, :, None]
    half = tv.TimeVaryingSystem(decay * np.eye(3), decay, np.ones((400, 1, 3)), np.full((400, 1, 1), 3.001 / 2))
    measured = rng.standard_normal((400, 1))
    close(elimination.solve_by_elimination(half + half.T, measured).solution, np.linalg.solve(dense, measured), 1e-10)


@pytest.mark.parametrize("pivot", [0, 1e-13, 1e-6])
def test_a_small_pivot_is_left_to_the_orthogonal_factorization(rng, pivot):
    bands, measured = dominant(rng, 3, 3), rng.standard_normal(300)
    bands[3, 0] = pivot
    system = tv.from_banded((3, 3), bands)
    assert elimination.solve_by_elimination(system, measured[:, None]) is None
    close(tv.solve(system, measured), linalg.solve_banded((3, 3), bands, measured), 1e-12)


def test_a_singular_or_unstable_system_does_not_slip_through(rng):
    difference = np.diff(np.eye(200), 3, axis=0) + 3 * np.diff(np.eye(200), axis=0)[1:-1]
    gram = tv.from_dense(difference.T @ difference)
    growing = tv.from_banded((3, 0), np.tile([[1.0], [-2.0], [0.1], [0.1]], 3000))
    for system in (gram, growing):
        for measured in (np.zeros(system.shape[0]), system @ rng.standard_normal(system.shape[0])):
            with pytest.raises(InputError, match="singular"):
                tv.solve(system, measured)
    nearly = tv.from_banded((3, 0), np.tile([[1.0], [-3.0], [3.0], [-1.0]], 6000))
    with pytest.warns(StreamflowWarning, match="nearly singular"):
        tv.solve(nearly, nearly @ rng.standard_normal(6000))
