import numpy as np
import pytest
from numpy.testing import assert_allclose, assert_array_equal

from streamflow.kernels import hops
from streamflow.kernels.noise import add_to_noise


@pytest.mark.parametrize(("column", "channels"), [(0, 3), (1, 1)])
@pytest.mark.parametrize("delay", [0, 5, 24])
def test_frames_reach_the_rings_and_the_hop_and_errors_come_back(rng, column, channels, delay):
    (u, y, predicted), out, own = rng.standard_normal((3, 80, 3)), np.zeros((80, 3)), slice(column, column + channels)
    rings, (aligned, heard, errors) = np.zeros((3, 32, channels)), np.zeros((3, 8, channels))
    for start in range(0, 80, 8):
        errors[:] = predicted[start : start + 8, own]
        for first, stop in ((start, start + 3), (start + 3, start + 8)):
            hops.take_frames(u, y, column, first, stop, first, delay, rings[0], rings[1], aligned, heard)
            hops.give_errors(heard, errors, rings[2], 0.25, column, first, stop, first, out)
        assert_array_equal(aligned, np.pad(u, [(delay, 0), (0, 0)])[start : start + 8, own])
        assert_array_equal(errors, (y - predicted)[start : start + 8, own])
    assert_array_equal(np.roll(rings, 16, axis=1), np.array([u, y, y - predicted])[:, -32:, own])
    assert_allclose(out[:, own], (y - 0.25 * predicted)[:, own])
    assert np.count_nonzero(out) == 80 * channels


def test_hop_powers_match_numpy(rng):
    u, y, e = np.clip(rng.standard_normal((3, 64, 2)), -1, 1)
    expected = [np.sum(x**2) / 64 for x in (u, y, y - e, e)] + [np.sum(np.abs(y) == 1)]
    assert_allclose(hops.hop_powers(u, y, e), expected)
    assert hops.hop_powers(u, 2 * y, e)[4] == 0  # a float signal that passes full scale is not clipped


def test_noise_follows_the_mean_power_so_far(rng):
    x, noise = rng.standard_normal((2, 50, 2))
    got, energy = noise.copy(), np.zeros(2)
    for start, stop in ((0, 7), (7, 50)):
        add_to_noise(x[start:stop], start, 0.1, 0.01, energy, got[start:stop])
    power = np.cumsum(x**2, axis=0) / np.arange(1, 51)[:, None]
    assert_allclose(got, x + np.sqrt(0.01 + 0.1 * power) * noise)
