"""Gaps, jumps of the round trip, and long delays."""

import numpy as np
import pytest
import soundfile
from channels import RATE, model_error_db, noisy, through
from helpers import db
from hypothesis import given
from hypothesis import strategies as st

from streamflow.lti import synthetic
from streamflow.lti.fitting.alignment import find_delay
from streamflow.lti.fitting.limits import Limits
from streamflow.lti.fitting.record import Record
from streamflow.lti.fitting.response import estimate_response
from streamflow.stages.buffers.history import History
from streamflow.stages.contract import Context, Format
from streamflow.stages.gaps import GAP
from streamflow.stages.identification.archive import Archive, DelayJump, Excerpt, Snapshot
from streamflow.stages.identification.tib_identifier import TibIdentifier
from streamflow.stages.jobs import Jobs

SPEAKER, ROOM = synthetic.loudspeaker(RATE), synthetic.room(RATE, 1500)


def song(seconds):
    return noisy(synthetic.music(seconds, RATE), 25, seed=1) / 4


def learned(u, y, block=1000, jobs=None, **params):
    """The stage after the signals, whose outbox has every model, and the residual."""
    stage = TibIdentifier(TibIdentifier.Params(input="u", output="y", **params))
    stage.plan([Format(RATE, 1)] * 2)
    stage.prepare(Context("learn", block, jobs or Jobs()))
    parts = [stage.process(u[k : k + block, None], y[k : k + block, None]) for k in range(0, len(u), block)]
    return stage, np.concatenate(parts).ravel()


def late(x, frames):
    return np.pad(x, (frames, 0))[: len(x)]


@pytest.mark.parametrize("fade_in", [8192, 14336, 20480])
def test_the_end_of_a_gap_is_not_taken_for_the_start_of_the_song(data, fade_in):
    u = soundfile.read(data / "audio/music_jazz_vibe_ace.wav", fade_in + 11264)[0][:, 0]
    h = np.pad(soundfile.read(data / "ir/speaker_002.wav")[0][:, 0], (2300, 0))
    y = noisy(through(u, h), 80)
    y[:fade_in] = 0
    found = find_delay(Record(u[:, None], 0, y[:, None], 0, ((0, fade_in),)), 44100)
    assert found[1] == pytest.approx(np.argmax(np.abs(h)), abs=20)


def test_what_lies_in_a_gap_has_no_bearing_on_a_refresh(rng):
    u, gaps, estimates = song(2)[:, None], ((0, 3000), (9000, 9500)), []
    for filling in (0, 5):
        y = noisy(through(u, np.pad(SPEAKER, (400, 0))), 40)[:, None] + 0.01
        for start, stop in gaps:
            y[start:stop] = filling * (1 + rng.standard_normal((stop - start, 1)))
        estimates.append(estimate_response(Record(u, 0, y, 0, gaps), Limits(RATE, RATE, 4096, 1e-6)))
    assert estimates[0].timing == estimates[1].timing
    np.testing.assert_allclose(estimates[0].taps, estimates[1].taps, atol=1e-12)
    np.testing.assert_allclose(estimates[0].offset, estimates[1].offset, atol=1e-12)


def test_gaps_are_not_counted_as_bad_samples_and_leave_no_residual():
    u = song(3)
    y = noisy(through(u, SPEAKER), 50)
    y[:2000] = y[16000:17000] = GAP
    y[20000] = np.nan
    stage, residual = learned(u, y)
    assert stage.summary()["non_finite"] == 1
    assert stage.summary()["gaps_s"] == pytest.approx(3000 / RATE, abs=0.05)
    assert not residual[16000:17000].any()
    np.testing.assert_array_equal(learned(u, y, block=77)[1], residual)


def test_the_late_answer_to_a_gap_in_the_input_is_not_learned_from():
    u, h = song(5), np.pad(SPEAKER, (2000, 0))
    y = noisy(through(u, h), 60)
    u[24000:24400] = GAP
    assert model_error_db(learned(u, y, hold=False)[0].latest, h) < -50


@pytest.mark.parametrize("flagged", [False, True])
@pytest.mark.parametrize(
    ("h", "snr_db", "delays_ms"),
    [(SPEAKER, 50, (34, 660, 100)), (ROOM, 15, (34, 45, 400)), (ROOM, 8, (660, 34, 100))],
    ids=["loudspeaker", "room", "noisy room"],
)
def test_a_jump_of_the_round_trip_costs_neither_the_model_nor_its_trust(h, snr_db, delays_ms, flagged):
    u, delays, jumps = song(11), [ms * RATE // 1000 for ms in delays_ms], (5 * RATE, 8 * RATE)
    clean = through(u, h)
    y = late(clean, delays[0])
    for at, before, after in zip(jumps, delays, delays[1:], strict=False):
        y[at:] = late(clean, after)[at:]
        y[at : at + max(0, after - before)] = 0  # the loudspeaker has run dry
    y += noisy(clean, snr_db) - clean
    for at in jumps * flagged:
        y[at : at + 1200] = GAP
    stage = learned(u, y)[0]
    models = [model for position, model in stage.outbox if position <= jumps[0]]
    before, later = models[-1], [model for _, model in stage.outbox[len(models) :]]
    assert max(model.error_db for model in later) < -snr_db + 5
    right = model_error_db(before, np.pad(h, (delays[0], 0)))
    assert all(min(model_error_db(model, np.pad(h, (d, 0))) for d in delays) < right + 2 for model in later)
    assert model_error_db(stage.latest, np.pad(h, (delays[-1], 0))) < right + 1
    assert stage.summary()["changes"] == 2


@given(st.integers(0, 60), st.integers(0, 30), st.integers(-70, 70), st.integers(0, 90), st.integers(1, 20))
def test_the_data_from_before_a_jump_is_moved_to_the_new_delay(start, length, shift, gap, gap_length):
    frames, jump = np.arange(100.0, 200), DelayJump(100 + start, 100 + start + length, shift)
    outputs = np.where(frames < jump.start, frames, frames - shift)  # each holds the input frame that it answers
    outputs[start : start + length] = outputs[gap : gap + gap_length] = np.nan
    excerpt, unusable = Excerpt([outputs[:, None]], 100, 100), ((100 + gap, 100 + gap + gap_length),)
    record = Snapshot(excerpt, excerpt, 200, unusable, (jump,)).record()
    usable = record.usable() > 0
    np.testing.assert_array_equal(record.outputs[usable, 0], (frames - shift)[usable])
    assert usable.sum() >= np.isfinite(outputs).sum() - abs(shift)


@pytest.mark.parametrize("seconds", [1.25, 2.2])
def test_the_delay_of_a_network_loudspeaker_is_found(seconds):
    u, h = song(6), np.pad(SPEAKER, (int(seconds * RATE), 0))
    assert model_error_db(learned(u, noisy(through(u, h), 50))[0].latest, h) < -35


def test_a_signal_that_repeats_gets_the_shortest_delay_that_fits(rng):
    u = np.tile(rng.standard_normal(RATE), 8)[:, None]
    y = noisy(through(u, np.pad([1.0], (300, 0))), 20)[:, None]
    assert find_delay(Record(u, 0, y[5 * RATE :], 5 * RATE), 4 * RATE)[1] == 300


def test_an_excerpt_shares_the_archive_and_outlasts_it():
    recent, signal = History(12, 1, 4), np.arange(400.0)[:, None]
    archive, excerpts = Archive(50, 8, recent), []
    for stop in range(4, 401, 4):
        recent.append(signal[stop - 4 : stop])
        archive.catch_up(recent)
        excerpts.append((stop, archive.excerpt(stop - 50, recent)))
    assert len(archive.chunks) == 7
    assert all(any(chunk is kept for kept in archive.chunks) for chunk in excerpts[-1][1].chunks[:-1])
    for stop, excerpt in excerpts:
        np.testing.assert_array_equal(excerpt.joined(), signal[max(0, stop - 50) : stop])


class SlowJobs(Jobs):
    """Each result comes 500 frames late, as from another process."""

    def ready(self, job, position):
        return position >= job.due + 500


@pytest.mark.parametrize("h", [SPEAKER, ROOM])
def test_a_model_that_was_judged_some_hops_ago_takes_over_without_a_transient(h):
    u = song(6)
    y = noisy(through(u, h), 50)
    stage, residual = learned(u, y, jobs=SlowJobs())
    assert stage.summary()["swaps"] >= 3
    assert max(db(part, y[-500:]) for part in residual[2 * RATE :].reshape(-1, 500)) < -38
