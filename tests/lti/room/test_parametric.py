import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from scipy import signal

from streamflow.lti.room.parametric import Band, biquad, fit_bands

RATE = 48000
HZ = np.geomspace(20, 20000, 240)


def gain_db(bands, hz=HZ):
    return 20 * np.log10(np.abs(signal.sosfreqz([biquad(band, RATE) for band in bands], hz, fs=RATE)[1]))


@pytest.mark.parametrize(("kind", "wanted"), [("PK", [0, 8, 0]), ("LSC", [8, 4, 0]), ("HSC", [0, 4, 8])])
def test_a_band_has_its_gain_where_its_kind_says(kind, wanted):
    assert gain_db([Band(kind, 1000, 8, 0.7)], [0, 1000, RATE / 2]) == pytest.approx(wanted, abs=1e-9)


def test_a_peak_has_half_its_decibels_at_the_edges_that_its_quality_gives():
    edges = 100 * (np.sqrt(1 + 1 / 16) + np.array([-1, 1]) / 4)
    assert gain_db([Band("PK", 100, -10, 2)], edges) == pytest.approx([-5, -5], abs=0.01)


def test_the_bands_behind_a_curve_are_found_again():
    true = [Band("LSC", 120, 5, 0.7), Band("PK", 900, -7, 2), Band("PK", 5000, 4, 4)]
    bands, level = fit_bands(HZ, gain_db(true) - 3, HZ > 0, RATE, 10)
    assert len(bands) <= 5
    assert np.abs(gain_db(bands) + level - gain_db(true) + 3).max() < 0.15


@given(st.lists(st.floats(-30, 30), min_size=3, max_size=12), st.integers(1, 4))
def test_bands_stay_within_the_ranges_of_hardware_and_never_add_to_the_error(levels, count):
    wanted = np.interp(np.arange(len(HZ)), np.linspace(0, len(HZ), len(levels)), levels)
    bands, _ = fit_bands(HZ, wanted, HZ > 0, RATE, count)
    assert len(bands) <= count
    assert all(20 <= b.hz <= 20000 and abs(b.gain_db) <= 12 and 0.25 <= b.quality <= 8 for b in bands)
    assert np.std(wanted - (gain_db(bands) if bands else 0)) <= np.std(wanted) + 0.01
