"""Decides, hop by hop, whether to learn: not from silence, and not from a disturbance.

An error far above the usual one is a voice, a knock, a dropout or a changed channel. The gate cannot tell which, so
it holds, and notes when the episode began. A refresh on the data since then finds out.
"""

from streamflow.storable import storable

_SUSPECT = 6.0  # times the usual error
_SILENT, _QUIET = 1e-10, 1e-3  # of the loudest that the input has been
_DEAD = 0.02  # of the predicted power: the microphone is muted or unplugged
_AVERAGE_S, _HANGOVER_S, _CALM_S = 0.5, 0.05, 0.3
_RISE_DB_A_SECOND = 2.0  # of the usual error during an episode, so that a lasting noise becomes the usual


@storable("gate")
class Gate:
    """`hops_a_second` sets its pace. Without `holds`, only silence stops the learning."""

    def __init__(self, hops_a_second: float, holds: bool) -> None:
        self.holds, self.pace = holds, min(1.0, 1 / (_AVERAGE_S * hops_a_second))
        self.hangover, self.calm_needed = round(_HANGOVER_S * hops_a_second), round(_CALM_S * hops_a_second)
        self.rise = 10 ** (_RISE_DB_A_SECOND / 10 / hops_a_second)
        self.loudest = self.recent_input = 0.0
        # Powers in a frame, averaged over the hops that were learned from.
        self.input = self.output = self.predicted = self.error = 0.0
        self.bar = self.envelope = 0.0
        self.averaged = self.hold = self.calm = self.suspect_hops = 0
        self.silent = True
        self.onset: int | None = None
        """The frame at which the present episode began."""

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
        self.predicted += pace * (predicted - self.predicted)
        self.error += pace * (error - self.error)
        self.bar += pace * (error - self.bar)
        return True

    def _disturbed(self, start: int, heard: float, predicted: float, error: float) -> bool:
        usual = self.bar * max(1.0, self.envelope / (self.predicted + 1e-300)) + 1e-9 * self.envelope
        dead = heard < _DEAD * predicted and predicted > self.error
        if (error > _SUSPECT * usual and self.predicted > self.error) or dead:
            self.onset = start if self.onset is None else self.onset
            self.hold, self.calm, self.suspect_hops = self.hangover, 0, self.suspect_hops + 1
            self.bar *= 1.0 if dead else self.rise
            return True
        self.calm += predicted > 0.1 * self.predicted
        if self.calm >= self.calm_needed:
            self.onset = None
        self.hold -= 1
        return self.hold >= 0
