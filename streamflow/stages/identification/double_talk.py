"""The double-talk detector, which decides hop by hop whether the filter adapts.

Double talk is any sound in the output that did not come from the input: a voice, a knock, a dropout. It shows as an
error far above the usual one, but so does a changed channel. So the detector halts adaptation and notes the onset,
and a refresh on the data since then finds out which it was.
"""

from enum import Enum

from streamflow.stages.identification.levels import AveragePowers, HopPowers, RecentPowers
from streamflow.storable import storable

_THRESHOLD = 6.0  # times the expected error (8 dB): above the swings of a converged filter's error from hop to hop
_DIVERGED = 3.0  # times the error's baseline (5 dB): the lower threshold for a prediction that adds to the output
_TOLERANCES = 3  # of error are always expected: without noise the baseline is rounding, and anything is far above it
_MUTED = 0.02  # of the predicted power (-17 dB): an output this low means a muted or unplugged microphone
_SILENT = 1e-10  # of the peak input power (-100 dB): below the last bit of 16-bit audio
_FAINT = 1e-3  # of the peak input power (-30 dB): a fade or a pause, in which the output is mostly noise
_SOFT = 0.25  # of the peak input power (-6 dB): below the usual level of a programme
_NEAR_NOISE = 30.0  # times the error (15 dB): under such a prediction, noise alone could make a model seem unfit to use
_USUAL_NOISE = 3.0  # times the error's baseline, either way (5 dB): beyond the swings of steady noise from hop to hop
_CLEAR_OF_NOISE = 3  # times the error (5 dB): a prediction that makes even a faint input worth learning from
_AUDIBLE = 0.1  # of the average prediction: a quieter hop would not show a changed channel, so it proves no calm

_SMOOTHING_S = 0.5  # the time constant of the averages: several notes or syllables
_RELEASE_SPEEDUP = 8  # times faster than that, the envelope falls: about as a note's echo dies away
_HANGOVER_S = 0.05  # adaptation stays off this long after a detection, as a syllable ends below the threshold
_CALM_S = 0.3  # without a detection ends the double talk: longer than the gaps between words
_STEADY_NOISE_S = 2.0  # of unbroken detections are a new level of noise, since a voice would have paused
_BASELINE_RISE_DB_PER_S = 1.5  # slower than a voice swells
_STEADY_NOISE_SPEEDUP = 4  # times that rise, to catch up with a new level of noise within seconds


class TalkState(Enum):
    SINGLE_TALK = "single_talk"
    """The input explains the output, and the filter adapts."""
    DOUBLE_TALK = "double_talk"
    """The error is over the threshold, or was within the hangover. The filter is held."""
    PAUSE = "pause"
    """The hangover has run out. The filter adapts, but another detection continues the same double talk."""
    CONFIRMED = "confirmed"
    """A refresh has found no channel that explains the error. The filter is held even in the pauses."""


class Decision(Enum):
    """What becomes of one hop."""

    ADAPT = "adapt"
    HOLD = "hold"
    """There is an input, but the hop is disturbed or too faint."""
    SKIP = "skip"
    """The input is silent or the hop is unusable. It does not count as time for the refresh schedule."""


@storable(
    "double_talk_detector",
    "hops_per_second enabled tolerance average recent onset last_detection hangover_left calm_hops "
    "consecutive_detections detections",
    state="_state_value",
)
class DoubleTalkDetector:
    """Unless it is `enabled`, only a silent or faint input stops adaptation."""

    def __init__(self, hops_per_second: float, enabled: bool, tolerance: float) -> None:
        self.hops_per_second = hops_per_second
        self.enabled = enabled
        self.tolerance = tolerance
        self.average = AveragePowers()
        self.recent = RecentPowers()
        self.state = TalkState.SINGLE_TALK
        self.onset: int | None = None
        """The frame at which the double talk began; None in single talk."""
        self.last_detection = 0
        """The first frame of the latest hop with a detection."""
        self.hangover_left = 0  # hops
        self.calm_hops = 0
        self.consecutive_detections = 0
        self.detections = 0
        self.rebuild()

    def rebuild(self) -> None:
        self._smoothing = min(1.0, 1 / (_SMOOTHING_S * self.hops_per_second))
        self._hangover_hops = round(_HANGOVER_S * self.hops_per_second)
        self._calm_hops_needed = round(_CALM_S * self.hops_per_second)
        self._steady_noise_hops = round(_STEADY_NOISE_S * self.hops_per_second)
        self._baseline_rise = 10 ** (_BASELINE_RISE_DB_PER_S / 10 / self.hops_per_second)

    @property
    def _state_value(self) -> str:
        return self.state.value

    @_state_value.setter
    def _state_value(self, value: str) -> None:
        self.state = TalkState(value)

    def decide(self, start: int, hop: HopPowers) -> Decision:
        """Take in the hop that begins at frame `start`."""
        self.recent.update(hop, self._smoothing, _RELEASE_SPEEDUP * self._smoothing)
        if hop.input <= _SILENT * self.recent.peak_input:
            return Decision.SKIP
        if self.enabled and self.average.hops:
            self._advance(start, hop)
            if self.state in (TalkState.DOUBLE_TALK, TalkState.CONFIRMED):
                return Decision.HOLD
        if hop.input < _FAINT * self.recent.peak_input and hop.prediction <= _CLEAR_OF_NOISE * hop.error:
            return Decision.HOLD
        if not self._is_lull(hop):
            self.average.update(hop, self._smoothing, self._baseline_rise)
        return Decision.ADAPT

    def _is_lull(self, hop: HopPowers) -> bool:
        """Whether a soft passage is sinking into the usual noise. Its error says nothing about the model."""
        if hop.input >= _SOFT * self.recent.peak_input or hop.prediction > _NEAR_NOISE * hop.error:
            return False
        return self.average.error_baseline / _USUAL_NOISE < hop.error < _USUAL_NOISE * self.average.error_baseline

    def reset(self, output: float, prediction: float, error: float) -> None:
        """Return to single talk, with the powers that a new model gave as the usual ones."""
        self.average.reset(output, prediction, error)
        self._end_double_talk()

    def note_refresh(self, found_change: bool) -> None:
        """A refresh that found no changed channel confirms the double talk. One that did reopens the question."""
        if self.state is not TalkState.SINGLE_TALK and not found_change:
            self.state = TalkState.CONFIRMED
        elif self.state is TalkState.CONFIRMED:
            self.state = TalkState.DOUBLE_TALK

    def ducking_gain(self) -> float:
        """During double talk, how much of the prediction the output still holds, from 0 to 1.

        Devices turn the loudspeaker down while someone talks, and the model is held too firmly to follow that.
        """
        if self.onset is None or self.calm_hops > self._hangover_hops or not self.recent.prediction:
            return 1.0
        return min(1.0, max(0.0, self.recent.cross_power / self.recent.prediction))

    def _advance(self, start: int, hop: HopPowers) -> None:
        muted = hop.output < _MUTED * hop.prediction and hop.prediction > self.average.error
        if muted or self._over_threshold(hop) or self._diverged(hop):
            self._on_detection(start, muted)
        else:
            self._on_calm(hop)

    def _over_threshold(self, hop: HopPowers) -> bool:
        average, envelope = self.average, self.recent.prediction_envelope
        loudness = max(1.0, envelope / (average.prediction + 1e-300))
        expected_error = average.error_baseline * loudness + _TOLERANCES * self.tolerance * envelope
        return hop.error > _THRESHOLD * expected_error and average.prediction > average.error

    def _diverged(self, hop: HopPowers) -> bool:
        """In loud noise even a wholly wrong prediction stays under the threshold, but it is worse than none."""
        had_converged = self.average.prediction > _DIVERGED * self.average.error
        above_noise = min(hop.prediction, hop.error) > _DIVERGED * self.average.error_baseline
        return had_converged and above_noise and hop.error > hop.output

    def _on_detection(self, start: int, muted: bool) -> None:
        if self.state is TalkState.SINGLE_TALK:
            self.onset = start
        if self.state is not TalkState.CONFIRMED:
            self.state = TalkState.DOUBLE_TALK
        self.last_detection = start
        self.hangover_left = self._hangover_hops
        self.calm_hops = 0
        self.detections += 1
        self.consecutive_detections = 0 if muted else self.consecutive_detections + 1
        if self.consecutive_detections > self._steady_noise_hops:
            self.average.error_baseline *= self._baseline_rise**_STEADY_NOISE_SPEEDUP

    def _on_calm(self, hop: HopPowers) -> None:
        self.consecutive_detections = 0
        if self.state is TalkState.SINGLE_TALK:
            return
        self.hangover_left -= 1
        if hop.prediction > _AUDIBLE * self.average.prediction:
            self.calm_hops += 1
        if self.calm_hops >= self._calm_hops_needed:
            self._end_double_talk()
        elif self.state is TalkState.DOUBLE_TALK and self.hangover_left < 0:
            self.state = TalkState.PAUSE

    def _end_double_talk(self) -> None:
        self.state = TalkState.SINGLE_TALK
        self.onset = None
