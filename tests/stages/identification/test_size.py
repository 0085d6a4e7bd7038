"""A model is as small as the data allows, and is renewed when the channel moves a little."""

import numpy as np
import pytest
import soundfile
import soxr
from channels import RATE, identify, model_error_db, noisy, response_of, through
from helpers import db
from hypothesis import given, settings
from hypothesis import strategies as st

from streamflow.lti import correction_filter, synthetic
from streamflow.lti.fitting.compact import fewest_states
from streamflow.lti.fitting.estimate import Estimate
from streamflow.lti.fitting.limits import Limits
from streamflow.lti.fitting.record import Record, Timing
from streamflow.lti.fitting.response import estimate_response
from streamflow.lti.fitting.span import significant_taps
from streamflow.lti.fitting.spectra import BINS

FOLK, DESK = "audio/music_folk_fishin.ogg", "rooms/desk.wav"
JAZZ, HEADPHONE = "audio/music_jazz_vibe_ace.wav", "ir/headphone_hd600_fit1.wav"


def known_to(taps, deviation):
    """An estimate from white noise, in which each tap has this standard deviation."""
    flat, frames, power = np.ones(BINS), 1e5, float(taps @ taps)
    noise = frames * deviation**2
    spectra = frames * flat, flat / deviation**2
    return Estimate(Timing(0), taps[:, None, None], *spectra, noise, power, frames, noise / power, np.zeros(1))


def span_of(taps, deviation):
    return significant_taps(taps[:, None, None], np.full(BINS, deviation**-2), 1e5, 1e-12)


def test_noise_after_a_decay_is_cut_and_the_decay_is_not(rng):
    decay = rng.standard_normal(4000) * np.geomspace(1, 1e-2, 4000)
    noise = 1e-3 * rng.standard_normal(8000)
    assert span_of(np.pad(decay, (0, 4000)) + noise, 1e-3)[1] == pytest.approx(4000, abs=30)
    assert span_of(decay + noise[:4000], 1e-3)[1] > 3990


def test_a_floor_above_the_expected_noise_is_found_and_a_decay_is_none(rng):
    decay = rng.standard_normal(4000) * np.geomspace(1, 1e-2, 4000)
    floor = 2e-3 * rng.standard_normal(8000)
    assert span_of(np.pad(decay, (0, 4000)) + floor, 1e-3).floor_start == pytest.approx(4000, abs=30)
    assert span_of(decay + floor[:4000], 1e-3).floor_start > 3990


@pytest.mark.parametrize(("level", "onset"), [(1e-3, 100), (2e-3, 100), (2e-2, 0)])
def test_taps_before_the_direct_sound_are_cut_only_if_noise_could_have_made_them(rng, level, onset):
    taps = np.concatenate([level * rng.standard_normal(100), np.geomspace(1, 1e-2, 400)])
    assert span_of(taps, 1e-3)[0] == pytest.approx(onset, abs=3)


@settings(max_examples=15)
@given(st.integers(0, 10**6), st.integers(1, 60))
def test_the_bound_on_the_order_admits_the_true_one(seed, modes):
    rng, time = np.random.default_rng(seed), np.arange(6000)[:, None]
    taps = np.sum(np.exp(-time / rng.uniform(20, 400, modes)) * np.cos(time * rng.uniform(0, np.pi, modes)), axis=1)
    assert fewest_states(known_to(taps + 1e-5 * rng.standard_normal(6000), 1e-5), 1e-6) <= 2 * modes


def test_the_bound_rules_out_a_small_model_of_a_room():
    assert fewest_states(known_to(synthetic.room(RATE, 4000), 1e-6), 1e-6) > 128


@pytest.mark.parametrize("length", [1100, 2300])
def test_music_gives_no_more_taps_than_the_room_has(length):
    u, h = synthetic.music(14, RATE), synthetic.room(RATE, length)
    model = identify(u / 4, noisy(through(u / 4, h), 50))[0]
    assert model.delay + len(model.taps()) <= 1.1 * length


def test_a_small_change_under_loud_noise_is_relearned_within_seconds(rng):
    u, before = 0.05 * rng.standard_normal(34 * RATE), synthetic.loudspeaker(RATE)
    after = before + 0.3 * np.roll(before, 5)  # a new reflection, which raises the error by 6 dB
    y = noisy(np.where(np.arange(len(u)) < 30 * RATE, through(u, before), through(u, after)), 15)
    model, _, figures = identify(u, y, freeze_at_s=33.9)
    assert figures["changes"] == 1
    assert model_error_db(model, after) < -28


def test_a_room_that_is_open_below_the_bass_sets_off_no_lasting_double_talk(data):
    """The song has next to nothing under 20 Hz, where the first short fits are far off and must not hold later ones."""
    (song, rate), (room, room_rate) = (soundfile.read(data / name, always_2d=True) for name in (FOLK, DESK))
    u, h = song[: 20 * rate, 0] / 4, soxr.resample(room[:, 0], room_rate, rate, "VHQ")
    h /= 4 * np.linalg.norm(h)
    echo = through(u, h)
    y = noisy(echo, 50)
    model, residual, figures = identify(u, y, rate)
    assert db((residual - y + echo)[-5 * rate :], echo[-5 * rate :]) < -57
    assert (figures["held_s"] or 0) < 0.5  # a new note or two, while the model is young
    assert figures["refreshes"] <= 9
    assert model.delay + len(model.taps()) <= 1.1 * len(h)


def test_a_minute_of_jazz_gives_a_headphone_a_short_model_and_a_short_exact_correction(data):
    (song, rate), (fit, fit_rate) = (soundfile.read(data / name, always_2d=True) for name in (JAZZ, HEADPHONE))
    u, h = np.resize(song[:, 0], 60 * rate) / 2, soxr.resample(fit[:, 0], fit_rate, rate, "VHQ")
    h /= 2 * np.linalg.norm(h)
    echo = through(u, h)
    model = identify(u, noisy(echo, 50), rate)[0]
    assert db(through(u, response_of(model).ravel()) - echo, echo) < -55
    # Its last quarter must hold more of the true response than that many taps take up of the noise in a minute.
    quarter = (model.delay + len(model.taps())) // 4
    assert db(echo - through(u, h[: 3 * quarter]), echo) > -50 + 10 * np.log10(quarter / len(u))
    assert 4 * quarter <= len(h)
    assert len(correction_filter(model, rate // 20).taps) <= 16384


def test_a_noisy_spell_cuts_no_taps_that_were_known(rng):
    u, h = rng.standard_normal(4 * RATE), synthetic.room(RATE, 2000)
    quiet, loud = (Record(u[:, None], 0, noisy(through(u, h), snr_db)[:, None], 0) for snr_db in (60, 5))
    limits = Limits(RATE, RATE, 65536, 1e-6)
    prior = estimate_response(quiet, limits)
    assert len(estimate_response(loud, limits).taps) < 0.8 * len(prior.taps)
    assert len(estimate_response(loud, limits, prior, search=False).taps) >= len(prior.taps)


def test_noise_that_follows_the_signal_does_not_lengthen_a_model_from_refresh_to_refresh(rng):
    loudness = np.where(np.arange(12 * RATE) < 2 * RATE, 1, 0.2)
    h, limits, estimate = synthetic.room(RATE, 4200), Limits(RATE, RATE, 65536, 1e-6), None
    for _ in range(4):
        u, noise = loudness * rng.standard_normal((2, len(loudness)))
        record = Record(u[:, None], 0, (through(u, h) + 3e-3 * noise)[:, None], 0)
        estimate = estimate_response(record, limits, estimate, search=False)
        assert len(estimate.taps) <= 1.1 * len(h)
