"""When to refresh: whenever the data has doubled, soon after double talk begins, and if the error grows."""

import math
from enum import Enum, auto

from streamflow.stages.identification.double_talk import DoubleTalkDetector, TalkState
from streamflow.stages.identification.levels import AveragePowers
from streamflow.stages.identification.settings import Settings
from streamflow.storable import storable

_SHORTEST_INTERVAL_S = 0.25  # the least data in which a delay and a rough response can be found
_DOUBLE_TALK_INTERVAL_S = 2.0  # at most, so that a channel that changes under a voice is soon found
_DOUBLE_TALK_BURST = 10  # refreshes that may find no change in quick succession, as under one spoken sentence
_DOUBLE_TALK_PACE_S = 4.0  # between the later ones, so that endless alarms of the detector cannot take a whole core
_IMPROVED = 0.7  # of the error before a refresh (-1.5 dB): more data is then likely to help again
_BACKOFF_GROWTH = 4  # times the wait after each refresh that did not help, to spare the processor
_LONGEST_BACKOFF = 16  # times `refresh_every`: about a minute by default
_DEGRADED = 3.0  # times the least error since the last refresh (5 dB): more than new notes usually add

# A small change under loud noise, such as a microphone moved by a hand's width, stays under the detector's threshold.
_RAISED = 2.0  # times the least error (3 dB): what such a change adds
_RAISED_S = 1.5  # it must stay so for longer than a note does
_AUDIBLE = 1e-3  # of the output (-30 dB): a smaller error is not worth the refresh
_RAISED_BACKOFF_S = 6.0  # the longest that such a refresh waits after the last one

_FIRST_ORDER_SEARCH_S = 2  # with less data the FIR is too rough to tell which order suffices
_ORDER_SEARCH_GROWTH = 3  # times the data at the last search, as a search costs more than the fit itself


class OrderSearch(Enum):
    """How far a refresh looks for a TIB model."""

    NONE = auto()
    """The running model's poles are kept for as long as they will do."""
    LOW = auto()
    """Low orders only. A high one is costly to find, and one that fits the first seconds seldom fits the rest."""
    FULL = auto()


class ScheduleState(Enum):
    PLANNED = "planned"
    """The next regular refresh starts at `due`."""
    RUNNING = "running"
    """A regular refresh has started, and its result will decide on the next."""
    SETTLED = "settled"
    """More data has stopped helping. Only double talk or a growing error starts a refresh."""


@storable(
    "refresh_schedule",
    "settings clock due last_refresh backoff next_order_search double_talk_frames double_talk_due least_error "
    "least_error_ratio raised_frames detections_before double_talk_debt",
    state="_state_value",
)
class Schedule:
    """Times are in frames on its own `clock`, which stands still in silence and restarts when the channel changes."""

    raised_frames = 0
    """The frames in which the error has been raised, less those in which it has not."""
    double_talk_debt = 0.0
    """The refreshes for double talk since the last change of the channel, less those that time has made up for."""

    def __init__(self, settings: Settings) -> None:
        self.settings = settings
        self.rebuild()
        self.state = ScheduleState.PLANNED
        self.clock = 0
        self.due = self.shortest_interval
        self.last_refresh = 0
        self.backoff = self.shortest_interval
        """The least time from the last regular refresh to one that a growing error asks for."""
        self.next_order_search = 0
        self.double_talk_frames = 0
        self.double_talk_due = self.shortest_interval
        """The length of the double talk at which it is next examined."""
        self.least_error = self.least_error_ratio = math.inf
        self.detections_before = 0
        """The detector's count when the last refresh started."""

    def rebuild(self) -> None:
        self.shortest_interval = int(_SHORTEST_INTERVAL_S * self.settings.second)

    @property
    def _state_value(self) -> str:
        return self.state.value

    @_state_value.setter
    def _state_value(self, value: str) -> None:
        self.state = ScheduleState(value)

    def count_hop(self, detector: DoubleTalkDetector) -> None:
        self.clock += self.settings.hop
        repaid = self.settings.hop / (_DOUBLE_TALK_PACE_S * self.settings.second)
        self.double_talk_debt = max(0.0, self.double_talk_debt - repaid)
        if detector.state is TalkState.SINGLE_TALK:
            self.double_talk_frames = 0
            self.double_talk_due = self.shortest_interval
        else:
            self.double_talk_frames += self.settings.hop

    def plan_now(self) -> None:
        self.state = ScheduleState.PLANNED
        self.due = self.clock

    def plan_within(self, frames: int) -> None:
        if self.state is not ScheduleState.PLANNED or self.due > self.clock + frames:
            self.state = ScheduleState.PLANNED
            self.due = self.clock + frames

    def wants_refresh(self, detector: DoubleTalkDetector) -> bool:
        """Ask once a hop while no refresh is under way."""
        may_examine = self.double_talk_debt < _DOUBLE_TALK_BURST
        if self._is_due() or (may_examine and self.double_talk_frames >= self.double_talk_due):
            return True
        if detector.state is TalkState.SINGLE_TALK and detector.average.output:
            self._watch_error(detector)
        return self._is_due()

    def lasting_rise(self) -> int:
        """For about how many frames the error has been raised; 0 unless that is long enough to act on."""
        return self.raised_frames if self.raised_frames >= _RAISED_S * self.settings.second else 0

    def _is_due(self) -> bool:
        return self.state is ScheduleState.PLANNED and self.clock >= self.due

    def _watch_error(self, detector: DoubleTalkDetector) -> None:
        """Bring the next refresh forward if the model has become worse."""
        settings, average = self.settings, detector.average
        self.least_error = min(self.least_error, average.error)
        self.least_error_ratio = min(self.least_error_ratio, average.error / average.output)
        raised = self._error_exceeds(average, _RAISED, _AUDIBLE)
        self.raised_frames = max(0, self.raised_frames + (settings.hop if raised else -settings.hop))
        waited = self.clock - self.last_refresh
        if self.lasting_rise() and waited >= min(self.backoff, _RAISED_BACKOFF_S * settings.second):
            self.plan_now()
        degraded = self._error_exceeds(average, _DEGRADED, _DEGRADED * settings.limits.tolerance)
        often_held = (detector.detections - self.detections_before) * settings.hop >= self.shortest_interval
        if (degraded or often_held) and waited >= self.backoff:
            self.plan_now()

    def _error_exceeds(self, average: AveragePowers, factor: float, negligible_ratio: float) -> bool:
        """Both in itself and against the output, so that neither a louder nor a softer passage counts."""
        highest_ratio = max(factor * self.least_error_ratio, negligible_ratio)
        return average.error > factor * self.least_error and average.error / average.output > highest_ratio

    def start(self, detector: DoubleTalkDetector) -> tuple[bool, OrderSearch]:
        """Note that a refresh starts. Returns whether it is a regular one, and how far to search for an order."""
        settings = self.settings
        interval = max(self.double_talk_frames, self.shortest_interval)
        self.double_talk_due = self.double_talk_frames + min(interval, int(_DOUBLE_TALK_INTERVAL_S * settings.second))
        self.detections_before = detector.detections
        regular = self._is_due()
        if regular:
            self.state = ScheduleState.RUNNING
            self.last_refresh = self.clock
        else:
            self.double_talk_debt += 1
        return regular, self._order_search()

    def _order_search(self) -> OrderSearch:
        # More data only makes an FIR harder to match, so a search on half a window is not repeated.
        enough = self.settings.window / 2
        searched = self.next_order_search >= _ORDER_SEARCH_GROWTH * enough
        if searched or self.clock < max(self.next_order_search, _FIRST_ORDER_SEARCH_S * self.settings.second):
            return OrderSearch.NONE
        self.next_order_search = _ORDER_SEARCH_GROWTH * self.clock
        return OrderSearch.FULL if self.clock >= enough else OrderSearch.LOW

    def finish(self, error_ratio: float, has_model: bool, drifts: bool, since_change: int | None) -> None:
        """Plan the next one. `error_ratio` is new against old; `since_change` counts from a change that was found."""
        improved = error_ratio < _IMPROVED
        if improved:
            self.backoff = self.shortest_interval
        else:
            self.backoff = min(_BACKOFF_GROWTH * self.backoff, _LONGEST_BACKOFF * self.settings.refresh_every)
        self.least_error = self.least_error_ratio = math.inf
        self.raised_frames = 0
        if since_change is not None:
            self.clock = self.last_refresh = since_change
            self.next_order_search = 0
            self.double_talk_debt = 0.0
        elif self.state is ScheduleState.PLANNED:
            return
        due = self._next_due(improved, has_model, drifts)
        if due is None:
            self.state = ScheduleState.SETTLED
        else:
            self.state = ScheduleState.PLANNED
            self.due = due

    def _next_due(self, improved: bool, has_model: bool, drifts: bool) -> int | None:
        settings, last = self.settings, self.last_refresh
        if not has_model:
            return last + min(last // 2, settings.second)
        if improved or settings.keeps_refreshing or 2 * last < settings.window:
            return last + min(max(last, self.shortest_interval), settings.refresh_every)
        if drifts:  # an error in the drift adds up for as long as it stands
            return last + max(settings.window, settings.refresh_every)
        if last < settings.window:  # the first seconds may be quiet, or suit a model that is too small for the rest
            return 2 * settings.window
        return None
