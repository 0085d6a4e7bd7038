import numpy as np
import pytest
from helpers import db

from streamflow.stages.devices.clock import DriftControl, Interpolator
from streamflow.stages.devices.margin import Margin

RATE, BLOCK = 48000, 2400


def follow(drift_ppm, seconds, steps_ms=(), silent=False):
    """The excess latency in ms at each block, the ratios, and the cuts. Each measurement is off by up to 1 ms."""
    control, random, excess, log = DriftControl(RATE), np.random.default_rng(0), 0.0, []
    steps = {round(at_s * RATE / BLOCK): size for at_s, size in steps_ms}
    for k in range(seconds * RATE // BLOCK):
        excess += BLOCK * (1 + 1e-6 * drift_ppm - control.ratio) + steps.get(k, 0) * RATE / 1000
        cut = control.observe(excess + random.uniform(-48, 48), BLOCK, silent)
        excess -= cut
        log.append((1000 * excess / RATE, 1e6 * (control.ratio - 1), cut))
    return np.array(log).T


@pytest.mark.parametrize("drift_ppm", [-500, -200, 0, 200, 500])
def test_drift_is_followed_for_ten_minutes_without_a_cut(drift_ppm):
    excess_ms, ratio_ppm, cuts = follow(drift_ppm, 600)
    assert not cuts.any()
    assert np.abs(excess_ms).max() < 4
    assert ratio_ppm[-2000:].mean() == pytest.approx(drift_ppm, abs=10)


@pytest.mark.parametrize(("step_ms", "cut_count"), [(700, 1), (-30, 1), (8, 0)])
def test_a_stall_is_cut_out_once_or_worked_off_and_does_not_upset_the_control(step_ms, cut_count):
    excess_ms, ratio_ppm, cuts = follow(200, 300, [(120, step_ms)])
    assert np.count_nonzero(cuts) == cut_count
    assert np.abs(ratio_ppm[2400:] - 200).max() < 350
    assert np.abs(excess_ms[3600:]).max() < 1


def test_in_silence_even_a_small_offset_is_cut():
    excess_ms, _, _ = follow(0, 10, [(5, 8)], silent=True)
    assert abs(excess_ms[-1]) < 1


@pytest.mark.parametrize("hertz", [100, 5000, 18000])
def test_a_resampled_tone_is_the_tone_at_the_new_times(hertz):
    def tone(frames):
        return np.sin(2 * np.pi * hertz / RATE * frames)[:, None]

    read = Interpolator().read(tone(np.arange(3000)), 16.3, 1.0002, 2900)
    wanted = tone(16.3 + 1.0002 * np.arange(2900))
    assert db(read - wanted, wanted) < -75


def test_latency_grows_only_for_breaks_that_keep_coming_and_only_so_far():
    def margin_after(times_s):
        margin = Margin()
        for at_s in times_s:
            margin.note_break(at_s)
            margin.grows()
        return margin.seconds

    assert margin_after([5, 5.01, 5.02, 5.1]) == margin_after(range(0, 600, 30)) == 0
    assert margin_after([5, 7, 9]) == 0.02
    assert margin_after(range(100)) == 0.16
