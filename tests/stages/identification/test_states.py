"""The states of the double-talk detector and of the refresh schedule, and what a checkpoint keeps of an identifier."""

import numpy as np
import pytest
from channels import RATE, noisy, through

from streamflow.lti import synthetic
from streamflow.lti.fitting.limits import Limits
from streamflow.stages.contract import Context, Format
from streamflow.stages.identification.double_talk import Decision, DoubleTalkDetector, TalkState
from streamflow.stages.identification.levels import HopPowers
from streamflow.stages.identification.schedule import Schedule, ScheduleState
from streamflow.stages.identification.settings import Settings
from streamflow.stages.identification.tib_identifier import TibIdentifier
from streamflow.stages.jobs import Jobs
from streamflow.storable import from_plain, to_plain

MUSIC, VOICE, SILENCE = HopPowers(1, 1, 1, 1e-3), HopPowers(1, 2, 1, 1), HopPowers(0, 1, 0, 1)


def decisions(detector, powers, hops):
    return [detector.decide(700, powers) for _ in range(hops)]


@pytest.fixture
def detector():
    """At 100 hops a second, just after a voice has begun."""
    detector = DoubleTalkDetector(100, True, 1e-6)
    assert set(decisions(detector, MUSIC, 50)) == {Decision.ADAPT}
    assert decisions(detector, VOICE, 1) == [Decision.HOLD]
    return detector


def test_adaptation_resumes_after_the_hangover_and_double_talk_ends_after_the_calm(detector):
    assert (detector.state, detector.onset) == (TalkState.DOUBLE_TALK, 700)
    assert decisions(detector, MUSIC, 29) == 5 * [Decision.HOLD] + 24 * [Decision.ADAPT]
    assert detector.state is TalkState.PAUSE
    decisions(detector, MUSIC, 1)
    assert (detector.state, detector.onset) == (TalkState.SINGLE_TALK, None)


def test_confirmed_double_talk_holds_through_its_pauses_and_through_a_checkpoint(detector):
    detector.note_refresh(found_change=False)
    detector = from_plain(to_plain(detector))
    assert detector.state is TalkState.CONFIRMED
    assert decisions(detector, MUSIC, 30) == 29 * [Decision.HOLD] + [Decision.ADAPT]


def test_silence_does_not_end_double_talk(detector):
    assert set(decisions(detector, SILENCE, 100)) == {Decision.SKIP}
    assert detector.state is TalkState.DOUBLE_TALK


def test_refreshes_that_do_not_help_come_as_the_data_doubles_and_then_stop():
    settings = Settings(Limits(4000, 100, 100, 1e-6), 4000, 100, 4e4, 8000, 16000, "auto", 8, None, None, 0.0, True)
    schedule, quiet, starts = Schedule(settings), DoubleTalkDetector(40, True, 1e-6), []
    for _ in range(400):
        schedule.count_hop(quiet)
        if schedule.wants_refresh(quiet):
            schedule.start(quiet)
            assert schedule.state is ScheduleState.RUNNING
            schedule.finish(1.0, has_model=True, drifts=False, since_change=None)
            starts.append(schedule.clock)
    assert starts == [1000, 2000, 4000, 16000]
    assert schedule.state is ScheduleState.SETTLED


def test_endless_double_talk_is_examined_ever_less_often_until_a_change_is_found(detector):
    settings = Settings(Limits(4000, 100, 100, 1e-6), 4000, 100, 4e4, 8000, 16000, "auto", 8, None, None, 0.0, True)
    schedule, quiet = Schedule(settings), DoubleTalkDetector(40, True, 1e-6)

    def refreshes(seconds):
        """The detector goes off anew twice a second."""
        count = 0
        for hop in range(40 * seconds):
            now = detector if hop % 20 else quiet
            schedule.count_hop(now)
            if schedule.wants_refresh(now):
                count += not schedule.start(now)[0]
                schedule.finish(1.0, has_model=True, drifts=False, since_change=None)
        return count

    assert refreshes(10) >= 10
    assert refreshes(40) == 10
    schedule.finish(0.1, has_model=True, drifts=False, since_change=4000)
    assert refreshes(5) >= 8


def prepared(rate, keys):
    stage = TibIdentifier(TibIdentifier.Params(input="u", output="y", **keys))
    stage.plan([Format(rate, 1)] * 2)
    stage.prepare(Context("learn", 1000, Jobs()))
    return stage


@pytest.mark.parametrize(
    ("rate", "keys"),
    [(RATE, {"order": 8}), (RATE, {"structure": "fir", "window_s": 1}), (48000, {"taps": 3000, "refresh_s": 0})],
)
def test_what_is_rebuilt_after_a_checkpoint_gives_the_same_bits(rng, rate, keys):
    u = rng.standard_normal((24000, 1)) / 10
    y = noisy(through(u[:, 0], np.pad(synthetic.loudspeaker(RATE), (1500, 0))), 40)[:, None]
    unbroken, resumed = prepared(rate, keys), prepared(rate, keys)
    for start in range(0, len(u), 1777):
        state, resumed = resumed.get_state(), prepared(rate, keys)
        resumed.set_state(state)
        blocks = u[start : start + 1777], y[start : start + 1777]
        np.testing.assert_array_equal(resumed.process(*blocks), unbroken.process(*blocks))
    assert unbroken.latest is not None
