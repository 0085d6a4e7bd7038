import numpy as np
import pytest
from scipy import signal

from streamflow.lti.sensors.changes import find_change
from streamflow.lti.sensors.output_error import Record, Structure
from streamflow.lti.sensors.poles import angles_of
from streamflow.lti.sensors.records import independent_rows

AFTER = np.arange(1000) >= 600


def lag(u, pole=0.9):
    return signal.lfilter([0, 1 - pole], [1, -pole], u)


def changes(plant):
    """What is found in ten records of a plant that takes the inputs and white noise."""
    structure, found = Structure(angles_of(np.array([0.9]), 0.999), (0,), np.ones(1)), []
    for seed in range(10):
        rng = np.random.default_rng(seed)
        u = np.repeat(rng.standard_normal(100), 10)
        y = plant(u, rng.standard_normal(1000))
        found.append(find_change(Record(u[None], (y - y.mean()) / y.std(), np.ones(1000)), structure, 0))
    return found


@pytest.mark.parametrize(
    "plant",
    [
        lambda u, noise: lag(u * (1 + AFTER)) + 0.1 * noise,
        lambda u, noise: lag(u * ~AFTER) + 0.03 * noise,
        lambda u, noise: lag(u) + AFTER + 0.03 * noise,
        lambda u, noise: np.where(AFTER, lag(u, 0.7), lag(u)) + 0.03 * noise,
    ],
    ids=["gain", "no effect", "offset", "pole"],
)
def test_a_change_is_found_near_its_row(plant):
    assert [change and change.row for change in changes(plant)] == pytest.approx([600] * 10, abs=30)


@pytest.mark.parametrize(
    "plant",
    [
        lambda u, noise: lag(u) + 0.2 * noise,
        lambda u, noise: lag(u) + lag(noise, 0.95),
        lambda u, noise: lag(u) + 0.03 * noise * (1 + 9 * AFTER),
        lambda u, noise: lag(u) + 0.03 * noise + 8 * (np.arange(1000) == 970),
        lambda u, noise: lag(u + 0.3 * u**2) + 0.03 * noise,
    ],
    ids=["noise", "slow noise", "louder noise", "spike", "not linear"],
)
def test_an_unchanged_plant_has_none(plant):
    assert changes(plant) == [None] * 10


@pytest.mark.parametrize("pole", [0, 0.9])
def test_independent_rows_are_those_of_an_autoregression(rng, pole):
    values = signal.lfilter([1], [1, -pole], rng.standard_normal(50_000))
    assert independent_rows(values) == pytest.approx(50_000 * (1 - pole**2) / (1 + pole**2), rel=0.1)
