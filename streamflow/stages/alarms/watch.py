"""Node `watch`."""

import contextlib
import math
import warnings
from collections.abc import Callable, Mapping
from typing import TYPE_CHECKING, Any

from streamflow.arrays import Array
from streamflow.errors import InputError, StreamflowWarning
from streamflow.io.mqtt.address import check_topic, matches
from streamflow.io.timing.timestamps import timestamps_of
from streamflow.kernels.watching.records import Kind
from streamflow.stages.alarms import topics
from streamflow.stages.alarms.alarms import KIND_NAMES, Alarm, describe
from streamflow.stages.alarms.frames import Frames, only_series
from streamflow.stages.alarms.listening import Listening
from streamflow.stages.alarms.params import WatchParams
from streamflow.stages.contract import Context, Format, ParamError, Stage
from streamflow.stages.sources_and_sinks.mqtt.params import SUBSCRIPTIONS
from streamflow.storable import from_plain, to_plain

if TYPE_CHECKING:
    from streamflow.stages.alarms.sensors import Sensor, Status
    from streamflow.stages.alarms.watcher import Finding

_SHOWN_FROM_A_FILE = 20
_LOOK_EVERY_S = 0.2


class Watch(Stage[WatchParams]):
    """Raises an alarm when a sensor does what it has not done before, passes a limit, or falls silent.

    Each watched channel, and under a wildcard each topic, is calibrated from its own past. Give `path`, `url` or both.
    """

    Params = WatchParams
    state_names = ("clock", "kinds", "last_row")
    tunable = ("above", "below", "ahead", "false_alarm_every", "warm_up", "silent_after", "notices")

    def takes_interleaved(self) -> bool:
        return True

    def plan(self, inputs: list[Format]) -> None:
        (given,), params = inputs, self.params
        if params.inputs >= given.channels:
            raise ParamError("inputs", f"that leaves none of the {given.channels} channel(s) to watch")
        if not params.path and not params.url:
            raise ParamError("path", "the alarms have nowhere to go", "Give 'path' or 'url'.")
        if params.above is not None and params.below is not None and params.below > params.above:
            raise ParamError(
                "below", f"every reading is above {params.above:g} or below {params.below:g}", "Swap the two."
            )
        if params.home_assistant and not params.url:
            raise ParamError("home_assistant", "Home Assistant reads alarms from a broker", "Send them to a topic.")
        self._given, self._stamps = given, timestamps_of(given.extras, given.rate)
        self._columns = (given.names or tuple(str(k + 1) for k in range(given.channels)))[params.inputs :]
        self._live = bool(self._stamps and self._stamps.live)
        if params.url:
            self._check_topics()

    def _check_topics(self) -> None:
        address = self.params.address()
        try:
            check_topic(address.topic, wildcards=False)
        except InputError as error:
            raise ParamError("url", str(error)) from None
        if len(address.topic.encode()) > topics.MAX_BASE_BYTES:
            raise ParamError("url", f"the topic for alarms has at most {topics.MAX_BASE_BYTES} bytes")
        for source in self._given.extras.get(SUBSCRIPTIONS, ()):
            series = source.topic.replace("+", "any").replace("#", "any")
            own = [address.topic, topics.availability_topic(address.topic)]
            own += [topics.state_topic(address.topic, series, column) for column in self._columns]
            if source.same_broker(address) and any(matches(source.topic, topic) for topic in own):
                raise ParamError(
                    "url", "the graph reads this topic too, and would watch its own alarms", "Choose another."
                )

    def prepare(self, context: Context) -> None:
        from streamflow.stages.alarms.outlets import TableOutlet, TopicOutlet
        from streamflow.stages.alarms.watcher import Watcher

        params, given = self.params, self._given
        self.watcher = Watcher(self._columns, params.inputs, self._settings(), given.interleaved)
        if not given.interleaved:
            self.watcher.add_series(only_series(given), 0.0)
        self.clock, self._frames = Listening(), Frames(given)
        self.kinds = dict.fromkeys(KIND_NAMES[1:], 0)
        self.last_row = (0, "")
        self.observers: list[Callable[[Alarm, list[Sensor]], None]] = []
        """Each is shown every alarm and notice, with the sensors that it is about."""
        self._next_look_s, self._unsaved = 0.0, False
        self._outlets: dict[str, TableOutlet | TopicOutlet] = {}
        if params.path:
            self._outlets["table"] = TableOutlet(params.path, self._live)
        if params.url:
            self._outlets["topic"] = TopicOutlet(params, context)

    def _settings(self) -> Any:
        """A topic's silence is judged by the clock alone: a gap in its times may be one in this run."""
        settings = self.params.settings()
        if SUBSCRIPTIONS in self._given.extras:
            settings["silent_s"] = -1.0 if self.params.silent_after != "never" else math.inf
        return settings

    def start(self) -> None:
        for outlet in self._outlets.values():
            outlet.start()

    def retune(self, params: WatchParams) -> None:
        self.params = params
        self.watcher.settings = self._settings()

    def process(self, *blocks: Array) -> None:
        clock_s = self._listen() if self._live else None
        found = []
        for part in self._frames.parts(blocks[0]):
            found += self.watcher.judge(part, clock_s)
            if part.rows[-1] and part.frames[-1] == len(blocks[0]) - 1:
                self.last_row = int(part.rows[-1]), part.stamps[-1] or ""
        self._report(sorted(found, key=lambda finding: finding.frame))

    def _listen(self) -> float:
        return self.clock.advance(getattr(self._stamps, "connected", True) and not self._replaying())

    def _replaying(self) -> bool:
        return getattr(self._stamps, "replaying", False)

    def poll(self) -> None:
        if self._replaying():
            return
        for outlet in self._outlets.values():
            self._unsaved |= outlet.refresh(self.watcher.sensors())
        if self._live and self._listen() >= self._next_look_s:
            self._next_look_s = self.clock.seconds + _LOOK_EVERY_S
            found = self.watcher.overdue(self.clock.seconds, self.params.silent_after_s(), self._frames.counts)
            self._unsaved |= bool(found)
            self._report(found)

    def _report(self, found: "list[Finding]") -> None:
        """Columns of a series that fall silent together, or come back together, get one alarm or notice."""

        def silence(finding: "Finding") -> object:
            event = finding.event
            return (finding.frame, finding.sensor.series) if event and event.kind == Kind.SILENT else id(finding)

        together: dict[object, list[Finding]] = {}
        for finding in found:
            together.setdefault((silence(finding), finding.event and finding.event.phase), []).append(finding)
        for group in together.values():
            if group[0].event is None:
                for outlet in self._outlets.values():
                    outlet.show(group[0].sensor, is_new=True)
            elif news := [one for one in group if one.event and one.sensor.is_news(one.event)]:
                self._tell(news[0], list(dict.fromkeys(one.sensor for one in news)))

    def _tell(self, finding: "Finding", sensors: "list[Sensor]") -> None:
        _, first, event, row, stamp = finding
        assert event is not None
        columns = ", ".join(sensor.column for sensor in sensors)
        alarm = describe(event, row, stamp, first.series, columns)
        for sensor in sensors:
            sensor.note(event, alarm)
        for outlet in self._outlets.values():
            if event.is_alarm or self.params.notices:
                outlet.send(alarm)
            for sensor in sensors:
                outlet.show(sensor, is_new=not sensor.heard)
        for observer in self.observers:
            observer(alarm, sensors)
        if event.is_alarm:
            self.kinds[alarm.kind] += 1
        self._say(alarm, event.is_alarm)

    def _say(self, alarm: Alarm, is_alarm: bool) -> None:
        """On standard error, unless the table on standard output says it already."""
        count = sum(self.kinds.values())
        if str(self.params.path) == "-" and (is_alarm or self.params.notices):
            return
        if self._live or count <= _SHOWN_FROM_A_FILE:
            text = f"{alarm.kind}{' alarm' * is_alarm}: {alarm.message}"
        elif count == _SHOWN_FROM_A_FILE + 1 and is_alarm:
            text = "further alarms are only written and counted"
        else:
            return
        warnings.warn_explicit(text, StreamflowWarning, __file__, 0)  # `warn` would remember every text

    def statuses(self) -> "list[Status]":
        """Of every sensor. In a file, ages are counted back from its latest row."""
        if self._live:
            return [sensor.status(self.clock.seconds - sensor.heard_at_s) for sensor in self.watcher.sensors()]
        latest_s = self.watcher.latest_s()
        return [sensor.status(latest_s - sensor.detector["heard_s"]) for sensor in self.watcher.sensors()]

    def flush(self) -> None:
        if self._given.interleaved and not self._live:
            self._report(self.watcher.ended_early(self.params.silent_after_s(), *self.last_row))
        for outlet in self._outlets.values():
            outlet.flush()
        if not self._live and not any(map(self._has_warmed_up, self.watcher.sensors())):
            message = "the readings ended within the warm-up, so only limits and silence were checked"
            warnings.warn(message, StreamflowWarning, stacklevel=1)

    def _has_warmed_up(self, sensor: "Sensor") -> bool:
        settings, detector = self.watcher.settings[0], sensor.detector
        span_s = abs(detector["now_s"] - detector["first_s"])
        if settings["warm_up_s"] >= 0 and span_s > 0:
            return bool(span_s > settings["warm_up_s"])
        return bool(detector["readings"] > settings["warm_up_rows"])

    def summary(self) -> dict[str, Any]:
        sensors = list(self.watcher.sensors())
        return {
            **({"streams": len(self.watcher.series)} if self._given.interleaved else {}),
            "sensors": len(sensors),
            "alarms": sum(self.kinds.values()),
            "kinds": {kind: count for kind, count in self.kinds.items() if count},
            "sensors_in_alarm": sum(bool(sensor.open) for sensor in sensors),
        }

    def close(self, keep: bool) -> None:
        with contextlib.ExitStack() as closing:
            for outlet in self._outlets.values():
                closing.callback(outlet.close, keep)

    def journal_parts(self) -> list[object]:
        return [outlet.journal_part for outlet in self._outlets.values()]

    def awaits_checkpoint(self) -> bool:
        """What the clock has caused would not come again in a replay of the rows."""
        return self._unsaved

    def checkpointed(self) -> None:
        self._unsaved = False

    def get_state(self) -> dict[str, Any]:
        outlets = {name: outlet.get_state() for name, outlet in self._outlets.items()}
        own = {"series": to_plain(self.watcher.series), "frames": self._frames.get_state(), "outlets": outlets}
        return {**super().get_state(), **own}

    def set_state(self, state: Mapping[str, Any]) -> None:
        super().set_state(state)
        self.clock.resume()
        self.watcher.series = from_plain(state["series"])
        self._frames.set_state(state["frames"])
        for name in self._outlets.keys() & state["outlets"].keys():
            self._outlets[name].set_state(state["outlets"][name])
