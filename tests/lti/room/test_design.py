from dataclasses import replace

import numpy as np
import pytest
import soundfile
from hypothesis import given
from hypothesis import strategies as st
from listening import band_levels, early_db, gain_db, model_of, unevenness
from numpy.testing import assert_allclose
from scipy import signal

from streamflow import InputError
from streamflow.lti import correction_filter, synthetic
from streamflow.lti.room.acoustics import shows_no_room, shows_room
from streamflow.lti.room.biquads import minimum_phase_biquads
from streamflow.lti.room.spectra import log_grid

RATE = 16000
ROOM = synthetic.living_room(RATE, (0, -0.15, -0.08, 0.08, 0.15))
PULSE = signal.unit_impulse(4096, 32)


def designed(responses, area="seat", lookahead=0, rate=RATE, **more):
    return correction_filter(model_of(responses, rate), lookahead, area=area, **more)


def taps_for(*arguments, **more):
    return designed(*arguments, **more).taps[:, 0, 0]


@pytest.mark.parametrize("area", ["seat", "sofa", 30, "30 cm", "auto"])
def test_an_area_is_more_even_beside_the_microphone_and_has_no_pre_echo(area):
    taps = taps_for(ROOM[:, 0], area)
    assert unevenness(ROOM[:, 1:], taps, RATE) < 0.6 * unevenness(ROOM[:, 1:], [1], RATE)
    assert max(early_db(place, taps, RATE) for place in ROOM.T) < -60


def test_the_taps_are_those_of_at_most_32_stable_biquads():
    made = designed(ROOM[:, 0])
    (sos,) = made.sections
    assert len(sos) <= 32
    assert np.abs(signal.sos2zpk(sos)[1]).max() < 1
    assert_allclose(made.taps[:, 0, 0], signal.sosfilt(sos, signal.unit_impulse(len(made.taps))), atol=1e-12)
    before, after = made.unevenness_db
    assert before == pytest.approx(unevenness(ROOM[:, 0], [1], RATE), abs=0.15)
    assert after == pytest.approx(unevenness(ROOM[:, 0], made.taps[:, 0, 0], RATE), abs=0.15)


@given(st.lists(st.floats(-10, 10), min_size=2, max_size=9), st.sampled_from([8000, 44100, 192_000]))
def test_biquads_have_the_gain_that_was_asked_for_and_minimum_phase(levels, rate):
    hz = log_grid(rate)
    wanted = np.interp(np.log(hz), np.linspace(np.log(50), np.log(3000), len(levels)), levels)
    sos = minimum_phase_biquads(hz, wanted, rate, (40, 16000))
    assert_allclose(20 * np.log10(np.abs(signal.sosfreqz(sos, hz, fs=rate)[1])), wanted, atol=0.4)
    assert max(np.abs(np.roots(part)).max(initial=0) for row in sos for part in (row[:3], row[3:])) < 1


@pytest.mark.parametrize("boost_db", [0, 3, 12])
def test_the_boost_limit_holds(boost_db):
    assert gain_db(taps_for(ROOM[:, 0], max_boost_db=boost_db), np.geomspace(10, 7900, 3000), RATE).max() <= boost_db


@pytest.mark.parametrize("order", [2, 4])
def test_a_loudspeaker_is_not_pushed_far_below_its_roll_off(order):
    small = signal.sosfilt(signal.butter(order, 250, "high", fs=RATE, output="sos"), PULSE)
    taps = taps_for(small)
    assert gain_db(taps, [30, 45, 60, 80], RATE).max() < 0.5
    assert gain_db(np.convolve(taps, small), 250, RATE) == pytest.approx(gain_db(taps, 2000, RATE), abs=0.3)


def test_a_narrow_dip_is_not_filled_but_a_peak_as_narrow_is_cut():
    notch, poles = signal.iirnotch(100, 12, RATE)
    pulse = np.pad(PULSE, (0, RATE))
    dip, peak = (signal.lfilter(poles + change * (poles - notch), poles, pulse) for change in (-0.95, 3))
    assert gain_db(dip, 100, RATE) < -25 < 11 < gain_db(peak, 100, RATE)
    assert gain_db(taps_for(dip), 100, RATE) < 4
    assert gain_db(taps_for(peak), 100, RATE) < -8


def test_what_the_programme_never_reached_is_left_alone():
    unknown = np.where(np.linspace(0, RATE / 2, 513) > 2000, 1e4, 1e-9)
    dull = signal.lfilter(*signal.butter(1, 1000, fs=RATE), PULSE)
    taps = correction_filter(model_of(dull, RATE, uncertainty=unknown), 0, area="seat").taps[:, 0, 0]
    assert np.abs(gain_db(taps, [3000, 5000], RATE)).max() < 0.1
    assert np.ptp(gain_db(np.convolve(dull, taps), [100, 500, 1200], RATE)) < 0.2


@pytest.mark.parametrize("area", ["point", "seat"])
def test_the_filter_follows_a_target_and_a_microphones_response(area):
    target, microphone = [[100, 6], [1000, 0]], [[0, 9], [2000, 0], [4000, -3]]
    taps = taps_for(PULSE, area, 800, target=target, mic_calibration=microphone)
    got = gain_db(taps, [70, 316.2, 1400, 2828, 5000], RATE)
    assert_allclose(got - got[2], [6, 3, 0, -1.5, -3], atol=0.15)


@pytest.mark.parametrize("match", [True, False])
def test_loudspeakers_are_matched_in_level_and_time_unless_told_not_to(match):
    pair = np.column_stack([np.pad(ROOM[:, 0], (0, 37)), 0.5 * np.pad(ROOM[:, 0], (37, 0))])
    taps = designed(pair, match_channels=match).taps
    left, right = (signal.fftconvolve(pair[:, k], taps[:, k, k]) for k in range(2))
    assert np.argmax(signal.correlate(right, left)) - (len(left) - 1) == (0 if match else 37)
    assert np.mean(band_levels(left, RATE) - band_levels(right, RATE)) == pytest.approx(0 if match else 6.02, abs=0.05)


def test_a_loudspeaker_that_is_off_does_not_silence_the_other():
    taps = designed(np.column_stack([ROOM[:, 0], 1e-3 * ROOM[:, 1]])).taps
    assert_allclose(
        gain_db(taps[:, 0, 0], [200, 2000], RATE), gain_db(taps_for(ROOM[:, 0]), [200, 2000], RATE), atol=1e-3
    )


def test_look_ahead_undoes_a_crossover_all_over_the_area_without_pre_echo():
    low, high = (signal.butter(2, 600, kind, fs=RATE) for kind in ("low", "high"))
    both = sum(signal.lfilter(*way, signal.lfilter(*way, ROOM, axis=0), axis=0) for way in (low, high))
    crossover = sum(signal.lfilter(*way, signal.lfilter(*way, PULSE)) for way in (low, high))
    undo = designed(both[:, 0], lookahead=320).prefilter[:, 0, 0]
    assert np.abs(crossover).max() < 0.75
    assert np.abs(np.convolve(crossover, undo)).max() > 0.97
    assert max(early_db(place, taps_for(both[:, 0], lookahead=320), RATE) for place in both.T) < -40
    assert np.array_equal(designed(ROOM[:, 0], lookahead=320).prefilter[:, 0, 0], signal.unit_impulse(321, 320))


@pytest.mark.parametrize("lookahead_ms", [0, 1, 3, 10, 30])
@pytest.mark.parametrize("area", ["point", "seat"])
def test_no_look_ahead_makes_a_room_less_even_at_the_microphone(area, lookahead_ms):
    taps = taps_for(ROOM[:, 0], area, lookahead_ms * RATE // 1000)
    assert unevenness(ROOM[:, 0], taps, RATE) <= unevenness(ROOM[:, 0], [1], RATE)


def test_a_room_is_told_from_a_loudspeaker_but_not_by_a_poor_model():
    room, box = model_of(ROOM[:, 0], RATE), model_of(synthetic.loudspeaker(RATE), RATE)
    poor = replace(box, error_db=-8.0, uncertainty=np.full(65, 0.05))
    assert [(shows_room(one), shows_no_room(one)) for one in (room, box, poor)] == [(1, 0), (0, 1), (0, 0)]
    assert not correction_filter(box, 100, area="auto").sections


@pytest.mark.parametrize(
    ("model", "keys", "message"),
    [
        (model_of(PULSE, RATE), {"area": "set"}, "seat"),
        (model_of(PULSE, RATE), {"area": float("nan")}, "radius"),
        (model_of(PULSE, 100), {"area": "seat"}, "4000 Hz"),
        (model_of(0 * PULSE, RATE), {"area": "seat"}, "nothing to correct"),
        (model_of(PULSE, RATE), {"target": [1, 2, 3]}, "rows of Hz and dB"),
    ],
)
def test_what_makes_no_sense_is_refused(model, keys, message):
    with pytest.raises(InputError, match=message):
        correction_filter(model, 0, **keys)


@pytest.mark.parametrize(("name", "drc_fir_db"), [("office", 1.30), ("home", 2.09), ("desk", 1.47), ("lab_left", 2.28)])
def test_measured_rooms_come_out_more_even_than_with_drc_fir(data, name, drc_fir_db):
    places, rate = soundfile.read(data / "rooms" / f"{name}.wav")
    assert unevenness(places[:, 1:], taps_for(places[:, 0], rate=rate), rate) < drc_fir_db


@pytest.mark.parametrize(("name", "lookahead_ms"), [("office", 2), ("office", 10), ("home", 10), ("lab_left", 2)])
def test_a_short_look_ahead_leaves_no_holes_in_a_measured_room(data, name, lookahead_ms):
    places, rate = soundfile.read(data / "rooms" / f"{name}.wav")
    taps = taps_for(places[:, 0], "point", lookahead_ms * rate // 1000, rate)
    assert unevenness(places[:, 0], taps, rate) < unevenness(places[:, 0], [1], rate)


def test_a_headphones_exact_correction_is_cut_where_its_tail_no_longer_matters(data):
    response, rate = soundfile.read(data / "ir" / "headphone_hd600_fit1.wav")
    taps = taps_for(response[:, 0], "point", rate // 20, rate)
    assert len(taps) <= 16384
    assert unevenness(response[:, 0], taps, rate) < 0.02
