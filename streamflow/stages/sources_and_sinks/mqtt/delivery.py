"""What every node that publishes has in common: how long it waits for the broker, and what it says of a loss."""

from typing import Any

from streamflow.errors import RunError
from streamflow.stages.contract import Context
from streamflow.stages.sources_and_sinks.mqtt.params import BrokerParams, new_client_id

PATIENCE_S = 600.0  # with a full queue, by default: a broker's machine restarts in less
_LAST_PATIENCE_S = 10.0  # at the end of a run, when someone is waiting for it to stop
_SETTLE_S = 0.2  # before a checkpoint: about a round trip, so that a restart repeats few messages


class Delivery:
    """A node's messages on their way to a broker. `retain` and `availability` are those of `Publisher`."""

    def __init__(
        self,
        params: BrokerParams,
        context: Context,
        *,
        patience_s: float = PATIENCE_S,
        retain: bool = False,
        availability: str | None = None,
    ) -> None:
        from streamflow.io.mqtt.publisher import Publisher

        self._broker = params.address().broker
        self._patience_s = patience_s
        self._checkpoints = context.checkpoints
        self.publisher = Publisher(
            params.access(),
            new_client_id(),
            qos=params.qos,
            retain=retain,
            max_queue=params.max_queue,
            drop=params.overload == "drop",
            availability=availability,
            on_failure=context.halt,
        )

    def send(self, topic: str, payload: bytes, retain: bool | None = None) -> None:
        if not self.publisher.send(topic, payload, self._patience_s, retain):
            raise RunError(f"the broker at {self._broker} has taken nothing for {self._patience_s:g} s")

    def flush(self) -> None:
        self.publisher.drain(min(_LAST_PATIENCE_S, self._patience_s))
        self.publisher.check()

    def close(self, keep: bool) -> None:
        """What was not delivered is an error only here, so that the graph's files are still written."""
        self.publisher.close()
        if keep and (count := self.publisher.unconfirmed):
            fate = "A restart from the checkpoint sends them" if self._checkpoints else "They are lost"
            raise RunError(f"{count} message(s) did not reach the broker at {self._broker}. {fate}")

    def settled_state(self) -> dict[str, Any]:
        """The publisher's state, once the broker has had a moment to confirm what is on its way."""
        if self.publisher.connected:
            self.publisher.drain(_SETTLE_S)
        return self.publisher.get_state()
