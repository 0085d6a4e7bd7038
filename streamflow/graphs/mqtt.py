"""The nodes that a broker's address on the command line stands for."""

from collections.abc import Sequence
from typing import Any

from streamflow.io.mqtt.address import DEFAULT_PORTS


def is_broker_address(text: str) -> bool:
    """Whether it begins with `mqtt://`, `mqtts://`, `ws://` or `wss://`."""
    return text.lower().startswith(tuple(f"{scheme}://" for scheme in DEFAULT_PORTS))


def source_node(url: str, columns: Sequence[str]) -> dict[str, Any]:
    """An `mqtt_in` that reads these fields. Its other keys may be given in the address, as `?key=value`."""
    return {"type": "mqtt_in", "url": url, **({"columns": list(columns)} if columns else {})}


def sink_node(url: str, source_name: str) -> dict[str, Any]:
    """An `mqtt_out` that publishes the signal of the node `source_name`."""
    return {"type": "mqtt_out", "in": source_name, "url": url}
