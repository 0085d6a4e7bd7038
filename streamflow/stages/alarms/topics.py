"""The topics and the payloads of alarms, of sensors' states, and of Home Assistant's discovery."""

import hashlib
import json
import math
import re
from typing import TYPE_CHECKING, Any
from urllib.parse import quote

import streamflow
from streamflow.io.mqtt.address import MAX_TOPIC_BYTES
from streamflow.stages.alarms.alarms import Alarm

if TYPE_CHECKING:
    from streamflow.stages.alarms.sensors import Status

MAX_BASE_BYTES = MAX_TOPIC_BYTES // 2
_LONGEST_NAME = 400  # characters of a state's topic below the base; a longer one is cut, and gets a digest
_UNFIT = re.compile("[+#%\x00-\x1f\x7f-\x9f\ud800-\udfff\ufdd0-\ufdef\ufffe\uffff\U00010000-\U0010ffff]")


def _digest(*texts: str) -> str:
    return hashlib.sha256(json.dumps(texts).encode()).hexdigest()[:12]


def _escaped(text: str) -> str:
    """Wildcards, and what brokers refuse, are written as in a web address."""
    return _UNFIT.sub(lambda match: quote(match[0], errors="surrogatepass"), text)


def _json(fields: dict[str, Any]) -> bytes:
    known = {key: None if isinstance(one, float) and not math.isfinite(one) else one for key, one in fields.items()}
    return json.dumps(known).encode()


def availability_topic(base: str) -> str:
    return f"{base}/availability"


def state_topic(base: str, series: str, column: str) -> str:
    name = "/".join([*[_escaped(series)] * bool(series), _escaped(column).replace("/", "%2F")])
    if len(name.encode()) > _LONGEST_NAME:
        name = name.encode()[:_LONGEST_NAME].decode(errors="ignore") + "-" + _digest(series, column)
    return f"{base}/state/{name}"


def alarm_payload(alarm: Alarm) -> bytes:
    return _json(alarm._asdict())


def state_payload(status: "Status") -> bytes:
    fields = status._asdict()
    del fields["age_s"]  # it would be wrong a moment later
    return _json(fields)


def discovery(prefix: str, base: str, series: str, column: str) -> tuple[str, bytes]:
    """The topic and the payload that make a sensor's state a binary sensor of the class "problem".

    Users' text goes only into names, which Home Assistant does not read as templates.
    """
    slug = re.sub(r"[^a-zA-Z0-9]+", "_", f"{series} {column}").strip("_")[:60]
    unique_id = f"streamflow_{slug}_{_digest(base, series, column)}"
    state = state_topic(base, series, column)
    device = {
        "identifiers": [f"streamflow_{_digest(base, series)}"],
        "name": series or base,
        "model": "streamflow watch",
    }
    config = {
        "name": f"{column} alarm",
        "unique_id": unique_id,
        "device_class": "problem",
        "state_topic": state,
        "value_template": "{{ 'OFF' if value_json.state == 'ok' else 'ON' }}",
        "json_attributes_topic": state,
        "availability_topic": availability_topic(base),
        "qos": 1,
        "device": device,
        "origin": {"name": "streamflow", "sw_version": streamflow.__version__},
    }
    return f"{prefix}/binary_sensor/{unique_id}/config", _json(config)
