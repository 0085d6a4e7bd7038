"""Where alarms go: a table, or a broker."""

from collections.abc import Iterable, Mapping
from pathlib import Path
from typing import Any

from streamflow.errors import RunError
from streamflow.io.tables.log import open_table
from streamflow.stages.alarms import topics
from streamflow.stages.alarms.alarms import COLUMNS, Alarm
from streamflow.stages.alarms.params import WatchParams
from streamflow.stages.alarms.sensors import Sensor
from streamflow.stages.contract import Context
from streamflow.stages.sources_and_sinks.mqtt.params import new_client_id

_PATIENCE_S, _LAST_PATIENCE_S = 600.0, 10.0  # for a broker that is away: with a full queue, and at the end
_SETTLE_S = 0.2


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
        from streamflow.io.mqtt.publisher import Publisher

        self._address, self._checkpoints = params.address(), context.checkpoints
        self._prefix = params.discovery_prefix if params.home_assistant else None
        self._connections_told = 1
        self.journal_part = self._publisher = Publisher(
            params.access(),
            new_client_id(),
            qos=params.qos,
            retain=False,
            max_queue=params.max_queue,
            drop=params.overload == "drop",
            availability=topics.availability_topic(self._address.topic),
            on_failure=context.halt,
        )

    def start(self) -> None:
        """The publisher connects by itself."""

    def _publish(self, topic: str, payload: bytes, retain: bool) -> None:
        if not self._publisher.send(topic, payload, _PATIENCE_S, retain):
            raise RunError(f"the broker at {self._address.broker} has taken nothing for {_PATIENCE_S:g} s")

    def send(self, alarm: Alarm) -> None:
        self._publish(self._address.topic, topics.alarm_payload(alarm), retain=False)

    def show(self, sensor: Sensor, is_new: bool = False) -> None:
        names = self._address.topic, sensor.series, sensor.column
        if is_new and self._prefix:
            self._publish(*topics.discovery(self._prefix, *names), retain=True)
        self._publish(topics.state_topic(*names), topics.state_payload(sensor.status()), retain=True)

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
        self._publisher.drain(_LAST_PATIENCE_S)
        self._publisher.check()

    def close(self, keep: bool) -> None:
        self._publisher.close()
        if keep and (count := self._publisher.unconfirmed):
            fate = "A restart from the checkpoint sends them" if self._checkpoints else "They are lost"
            raise RunError(f"{count} message(s) did not reach the broker at {self._address.broker}. {fate}")

    def get_state(self) -> dict[str, Any]:
        if self._publisher.connected:
            self._publisher.drain(_SETTLE_S)
        return self._publisher.get_state()

    def set_state(self, state: Mapping[str, Any]) -> None:
        self._publisher.set_state(state)
        self._connections_told = 0
