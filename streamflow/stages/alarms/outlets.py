"""Where alarms go: a table, or a broker."""

from collections.abc import Iterable, Mapping
from pathlib import Path
from typing import Any

from streamflow.io.tables.log import open_table
from streamflow.stages.alarms import topics
from streamflow.stages.alarms.alarms import COLUMNS, Alarm
from streamflow.stages.alarms.params import WatchParams
from streamflow.stages.alarms.sensors import Sensor
from streamflow.stages.contract import Context
from streamflow.stages.sources_and_sinks.mqtt.delivery import Delivery


class TableOutlet:
    def __init__(self, path: Path, live: bool) -> None:
        self.journal_part = self._writer = open_table(path, live)

    def start(self) -> None:
        if self._writer.needs_header:
            self._writer.write_header(COLUMNS)

    def send(self, alarm: Alarm) -> None:
        self._writer.write_cells([alarm])

    def show(self, sensor: Sensor, is_new: bool = False) -> None:
        """A table has no states."""

    def refresh(self, sensors: Iterable[Sensor]) -> bool:
        return False

    def flush(self) -> None:
        self.start()

    def close(self, keep: bool) -> None:
        self._writer.close(keep)

    def get_state(self) -> dict[str, Any]:
        return self._writer.mark()

    def set_state(self, state: Mapping[str, Any]) -> None:
        self._writer.resume(state)


class TopicOutlet:
    """Alarms go to the topic itself. Below it are retained each sensor's state, and whether the run is there."""

    def __init__(self, params: WatchParams, context: Context) -> None:
        self._address = params.address()
        self._prefix = params.discovery_prefix if params.home_assistant else None
        self._connections_told = 1
        self._delivery = Delivery(params, context, availability=topics.availability_topic(self._address.topic))
        self.journal_part = self._publisher = self._delivery.publisher

    def start(self) -> None:
        """The publisher connects by itself."""

    def send(self, alarm: Alarm) -> None:
        self._delivery.send(self._address.topic, topics.alarm_payload(alarm), retain=False)

    def show(self, sensor: Sensor, is_new: bool = False) -> None:
        names = self._address.topic, sensor.series, sensor.column
        if is_new and self._prefix:
            self._delivery.send(*topics.discovery(self._prefix, *names), retain=True)
        self._delivery.send(topics.state_topic(*names), topics.state_payload(sensor.status()), retain=True)

    def refresh(self, sensors: Iterable[Sensor]) -> bool:
        """Retain everything again on a new connection, as a restarted broker may have lost it. True if it did."""
        self._publisher.check()
        if self._publisher.connections <= self._connections_told:
            return False
        self._connections_told = self._publisher.connections
        for sensor in sensors:
            self.show(sensor, is_new=True)
        return True

    def flush(self) -> None:
        self._delivery.flush()

    def close(self, keep: bool) -> None:
        self._delivery.close(keep)

    def get_state(self) -> dict[str, Any]:
        return self._delivery.settled_state()

    def set_state(self, state: Mapping[str, Any]) -> None:
        self._publisher.set_state(state)
        self._connections_told = 0
