"""Decides, hop by hop, whether to learn: not from silence, and not from a disturbance.

An error far above the usual one is a voice, a knock, a dropout or a changed channel. The gate cannot tell which, so
it holds, and notes when the episode began. A refresh on the data since then finds out.
"""

from streamflow.storable import storable

_SUSPECT = 6.0  # times the usual error
_HARMFUL = 3.0  # times the usual error, for a prediction that adds to the output
_SILENT, _QUIET = 1e-10, 1e-3  # of the loudest that the input has been
_DEAD = 0.02  # of the predicted power: the microphone is muted or unplugged
_AVERAGE_S, _HANGOVER_S, _CALM_S, _LASTING_S = 0.5, 0.05, 0.3, 2.0
_RISE_DB_A_SECOND = 1.5  # of the usual error


@storable("gate")
class Gate:
    """`hops_a_second` sets its pace. Without `holds`, only silence stops the learning."""

    def __init__(self, hops_a_second: float, holds: bool, tolerance: float) -> None:
        self.negligible = 3 * tolerance  # with no noise, the usual error is rounding, and anything is far above it
        self.holds, self.pace = holds, min(1.0, 1 / (_AVERAGE_S * hops_a_second))
        self.hangover, self.calm_needed = round(_HANGOVER_S * hops_a_second), round(_CALM_S * hops_a_second)
        self.lasting = round(_LASTING_S * hops_a_second)
        self.rise = 10 ** (_RISE_DB_A_SECOND / 10 / hops_a_second)
        self.loudest = self.recent_input = 0.0
        # Powers in a frame, averaged over the hops that were learned from.
        self.input = self.output = self.predicted = self.error = 0.0
        self.bar = self.envelope = self.found = self.sought = 0.0
        self.averaged = self.hold = self.calm = self.unbroken = self.suspect_hops = 0
        self.silent = True
        self.onset: int | None = None
        self.last_suspect = 0
        """The frames at which the present episode began, and at which its latest disturbed hop did."""
        self.foreign: int | None = None
        """The onset of an episode that no channel explains. Not even its pauses are learned from."""

    def restart(self, output: float, predicted: float, error: float) -> None:
        """Take the powers that a new model gave as the usual ones."""
        self.output, self.predicted, self.error, self.bar = output, predicted, error, error
        self.averaged, self.hold, self.onset = max(self.averaged, 8), 0, None

    def admits(self, start: int, given: float, heard: float, predicted: float, error: float) -> bool:
        """Whether to learn from the hop that begins at frame `start` and has these powers."""
        self.recent_input += self.pace * (given - self.recent_input)
        self.loudest = max(self.loudest, self.recent_input)
        self.envelope = max(predicted, self.envelope * (1 - 8 * self.pace))
        self.silent = given <= _SILENT * self.loudest
        self.found += self.pace * ((heard + predicted - error) / 2 - self.found)
        self.sought += self.pace * (predicted - self.sought)
        if self.silent:
            return False
        if self.holds and self.averaged and self._disturbed(start, heard, predicted, error):
            return False
        if given < _QUIET * self.loudest and predicted <= 3 * error:
            return False
        self.averaged += 1
        pace = max(self.pace, 1 / self.averaged)
        self.input += pace * (given - self.input)
        self.output += pace * (heard - self.output)
        growth = max(self.rise, 1 + pace * (predicted / (self.predicted + 1e-300) - 1))
        self.predicted += pace * (predicted - self.predicted)
        self.error += pace * (error - self.error)
        # A voice that starts softly must not lift the bar over itself: it rises slowly, or with the prediction.
        self.bar = min(self.bar + pace * (error - self.bar), growth * self.bar if self.bar else error)
        return True

    def presence(self) -> float:
        """During an episode, how much of the prediction the output still holds, from 0 to 1.

        Devices turn the loudspeaker down while someone talks, and the model is held too firmly to follow that.
        """
        if self.onset is None or self.calm > self.hangover or not self.sought:
            return 1.0
        return min(1.0, max(0.0, self.found / self.sought))

    def _disturbed(self, start: int, heard: float, predicted: float, error: float) -> bool:
        usual = self.bar * max(1.0, self.envelope / (self.predicted + 1e-300)) + self.negligible * self.envelope
        dead = heard < _DEAD * predicted and predicted > self.error
        # In loud noise even a wholly wrong prediction is not far above the usual error, but it is worse than none.
        clear = min(predicted, error) > _HARMFUL * self.bar and self.predicted > _HARMFUL * self.error
        harmful = clear and error > heard
        if (error > _SUSPECT * usual and self.predicted > self.error) or dead or harmful:
            self.onset = start if self.onset is None else self.onset
            self.last_suspect = start
            self.hold, self.calm, self.suspect_hops = self.hangover, 0, self.suspect_hops + 1
            self.unbroken = 0 if dead else self.unbroken + 1
            if self.unbroken > self.lasting:  # a voice has pauses; this is a new level of noise
                self.bar *= self.rise**4
            return True
        self.unbroken = 0
        self.calm += predicted > 0.1 * self.predicted
        if self.calm >= self.calm_needed:
            self.onset = None
        self.hold -= 1
        return self.hold >= 0 or (self.onset is not None and self.onset == self.foreign)
