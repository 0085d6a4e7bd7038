"""When to refresh: whenever the data has doubled, soon after an episode begins, and if things get worse."""

from streamflow.stages.identification.gate import Gate
from streamflow.stages.identification.refresh import Settings
from streamflow.storable import storable

_FIRST_S, _EPISODE_GAP_S = 0.25, 2.0
_WORTH_GOING_ON = 0.7  # the error after a refresh against that before
_WORSE = 3.0
_SHRINK_GROWTH = 3  # times the data at the last search for a small model
# A small change under loud noise, such as a microphone moved by a hand's width, opens no episode. It shows as an error
# that stays twice its best for a while, and is worth a refresh if that is over -30 dB.
_RAISED, _RAISED_S, _AUDIBLE = 2.0, 1.5, 1e-3
_RAISED_GAP_S = 6.0  # the longest wait for such a refresh since the last


@storable("refresh_schedule")
class Schedule:
    """It counts only frames in which the input was not silent."""

    raised_for = 0
    """The frames in which the error has been raised, less those in which it has not."""

    def __init__(self, settings: Settings) -> None:
        self.settings, self.first = settings, int(_FIRST_S * settings.second)
        self.seen = self.last = self.next_shrink = 0
        """Frames since the start or the last change of the channel, and their number at the last refresh."""
        self.due: int | None = self.first
        self.episode, self.episode_due, self.gap = 0, self.first, self.first
        self.best_error = self.best_ratio = float("inf")
        self.suspect_hops = 0

    def count(self, gate: Gate) -> None:
        self.seen += self.settings.hop
        if gate.onset is None:
            self.episode, self.episode_due = 0, self.first
        else:
            self.episode += self.settings.hop

    def wants(self, gate: Gate) -> bool:
        if (self.due is not None and self.seen >= self.due) or self.episode >= self.episode_due:
            return True
        if gate.onset is not None or not gate.output:
            return False
        ratio = gate.error / gate.output
        self.best_error, self.best_ratio = min(self.best_error, gate.error), min(self.best_ratio, ratio)
        worse = gate.error > _WORSE * self.best_error and ratio > max(
            _WORSE * self.best_ratio, _WORSE * self.settings.limits.tolerance
        )
        raised = gate.error > _RAISED * self.best_error and ratio > max(_RAISED * self.best_ratio, _AUDIBLE)
        self.raised_for = max(0, self.raised_for + (self.settings.hop if raised else -self.settings.hop))
        if self.lasting_rise() and self.seen - self.last >= min(self.gap, _RAISED_GAP_S * self.settings.second):
            self.due = self.seen
        held = (gate.suspect_hops - self.suspect_hops) * self.settings.hop >= self.first
        if (worse or held) and self.seen - self.last >= self.gap:
            self.due = self.seen
        return self.due is not None and self.seen >= self.due

    def lasting_rise(self) -> int:
        """For about how many frames the error has been raised; 0 unless that is long enough to act on."""
        return self.raised_for if self.raised_for >= _RAISED_S * self.settings.second else 0

    def start(self, gate: Gate, is_fir: bool) -> tuple[bool, bool]:
        """Note that a refresh starts. Returns whether it was due anyway, and whether to look for a small model."""
        scheduled = self.due is not None and self.seen >= self.due
        shrink = self.seen >= max(self.next_shrink, 2 * self.settings.second)
        # More data only makes an FIR harder to match, so a search that failed on half a window is not repeated.
        shrink &= not is_fir or self.next_shrink < _SHRINK_GROWTH * self.settings.window / 2
        self.episode_due = self.episode + min(max(self.episode, self.first), int(_EPISODE_GAP_S * self.settings.second))
        self.suspect_hops = gate.suspect_hops
        if scheduled:
            self.last, self.due = self.seen, None
        if shrink:
            self.next_shrink = _SHRINK_GROWTH * self.seen
        return scheduled, shrink

    def finish(self, error_ratio: float, has_model: bool, drifts: bool, changed: int | None) -> None:
        """Plan the next one. `error_ratio` is new against old; `changed` the frames since a change that was found."""
        settings = self.settings
        if changed is not None:
            self.seen = self.last = changed
            self.due, self.next_shrink = None, 0
        helped = error_ratio < _WORTH_GOING_ON
        self.gap = self.first if helped else min(4 * self.gap, 16 * settings.refresh_every)
        self.best_error = self.best_ratio = float("inf")
        self.raised_for = 0
        if self.due is not None:
            return
        if not has_model:
            self.due = self.last + min(self.last // 2, settings.second)
        elif helped or settings.keeps_refreshing or 2 * self.last < settings.window:
            self.due = self.last + min(max(self.last, self.first), settings.refresh_every)
        elif drifts:  # an error in the drift adds up for as long as it stands
            self.due = self.last + max(settings.window, settings.refresh_every)
        elif self.last < settings.window:  # a model that suits the first seconds may be too small for the rest
            self.due = 2 * settings.window
