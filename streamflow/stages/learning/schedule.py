"""When to refresh: whenever the data has doubled, soon after an episode begins, and if things get worse."""

from streamflow.stages.learning.gate import Gate
from streamflow.stages.learning.refresh import Settings
from streamflow.storable import storable

_FIRST_S, _EPISODE_GAP_S = 0.25, 2.0
_WORTH_GOING_ON = 0.7  # the error after a refresh against that before
_WORSE = 3.0


@storable("refresh_schedule")
class Schedule:
    """It counts only frames in which the input was not silent."""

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
        held = (gate.suspect_hops - self.suspect_hops) * self.settings.hop >= self.first
        if (worse or held) and self.seen - self.last >= self.gap:
            self.due = self.seen
        return self.due is not None and self.seen >= self.due

    def start(self, gate: Gate) -> tuple[bool, bool]:
        """Note that a refresh starts. Returns whether it was due anyway, and whether to look for a small model."""
        scheduled = self.due is not None and self.seen >= self.due
        shrink = self.seen >= max(self.next_shrink, 2 * self.settings.second)
        self.episode_due = self.episode + min(max(self.episode, self.first), int(_EPISODE_GAP_S * self.settings.second))
        self.suspect_hops = gate.suspect_hops
        if scheduled:
            self.last, self.due = self.seen, None
        if shrink:
            self.next_shrink = 3 * self.seen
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
        if self.due is not None:
            return
        if not has_model:
            self.due = self.last + min(self.last // 2, settings.second)
        elif helped or 2 * self.last < settings.window:
            self.due = self.last + min(max(self.last, self.first), settings.refresh_every)
        elif drifts:  # an error in the drift adds up for as long as it stands
            self.due = self.last + max(settings.window, settings.refresh_every)
        elif self.last < settings.window:  # a model that suits the first seconds may be too small for the rest
            self.due = 2 * settings.window
