"""The keys of the node `watch`."""

import math
import re
from typing import Annotated

import numpy as np
from pydantic import AfterValidator, Field

from streamflow.kernels.watching.records import AHEAD_ROWS, QUIET_ROWS, SETTINGS, WARM_UP_ROWS, Constants, Records
from streamflow.stages.contract import OPERATIONAL, FilterParams, WritePath
from streamflow.stages.sources_and_sinks.mqtt.params import BrokerParams

MAX_INPUTS = 8
_UNITS_S = {"ms": 1e-3, "s": 1.0, "m": 60.0, "min": 60.0, "h": 3600.0, "d": 86_400.0, "w": 604_800.0}
_SPAN = re.compile(r"\s*(\d{1,10}(?:\.\d{1,9})?)\s*([a-z]*)\s*")


def rows_or_seconds(text: str) -> tuple[float, float]:
    """A number of rows and NaN for "96", or NaN and seconds for "1d"."""
    match = _SPAN.fullmatch(text)
    if not match or match[2] not in ("", *_UNITS_S):
        raise ValueError("give a number of rows, or a time such as 90s, 20min, 6h or 30d")
    return (math.nan, float(match[1]) * _UNITS_S[match[2]]) if match[2] else (float(match[1]), math.nan)


def _span(text: str) -> str:
    rows_or_seconds(text)
    return text


def _period(text: str) -> str:
    rows, seconds = rows_or_seconds(text)
    if rows < 10 or seconds == 0:
        raise ValueError("give at least 10 rows, or a time above zero")
    return text


def _silence(text: str) -> str:
    match = _SPAN.fullmatch(text)
    if text != "never" and not (match and match[2] in _UNITS_S and float(match[1])):
        raise ValueError("give a time with its unit, such as 90s, 20min or 6h, or 'never'")
    return text


class WatchParams(BrokerParams, FilterParams):
    path: WritePath | None = None
    """The CSV file for the alarms; `-` is standard output."""
    url: Annotated[str, OPERATIONAL] = Field("", max_length=4096)
    """The topic for the alarms, as mqtt://host:port/topic. Each sensor's state is retained below it."""
    inputs: int = Field(0, ge=0, le=MAX_INPUTS)
    """How many of the channels, the first ones, are known inputs. The rest are watched."""
    above: Annotated[float | None, OPERATIONAL] = None
    """Raise an alarm for a reading over this limit, and a warning when the forecast passes it."""
    below: Annotated[float | None, OPERATIONAL] = None
    """The same for a reading under this limit."""
    ahead: Annotated[str, AfterValidator(_span), OPERATIONAL] = str(AHEAD_ROWS)
    """How far that forecast looks, in rows or as a time such as 2h; 0 for no warnings."""
    false_alarm_every: Annotated[str, AfterValidator(_period), OPERATIONAL] = str(QUIET_ROWS)
    """Accept one false alarm from each sensor in this many rows, or in a time such as 30d."""
    warm_up: Annotated[str, AfterValidator(_span), OPERATIONAL] = str(WARM_UP_ROWS)
    """Only learn for this many rows, or for a time such as 1d. Limits and silence count from the start."""
    silent_after: Annotated[Annotated[str, AfterValidator(_silence)] | None, OPERATIONAL] = None
    """A time such as 20min, or `never`. By default it is learned from each sensor's intervals."""
    notices: Annotated[bool, OPERATIONAL] = False
    """Also write or publish a notice when an event is over, or turns out to be of another kind."""
    home_assistant: Annotated[bool, OPERATIONAL] = False
    """Announce each sensor to Home Assistant through MQTT discovery."""
    discovery_prefix: Annotated[str, OPERATIONAL] = Field(
        "homeassistant", max_length=200, pattern=r"^[\w-]+(/[\w-]+)*$"
    )
    """The topic under which Home Assistant looks for announcements."""

    def silent_after_s(self) -> float:
        """NaN if it is to be learned."""
        if self.silent_after is None:
            return math.nan
        return math.inf if self.silent_after == "never" else rows_or_seconds(self.silent_after)[1]

    def settings(self, constants: Constants = Constants()) -> Records:  # noqa: B008
        """For the kernel. A time falls back on the default number of rows until a sensor's step is known."""
        spans = []
        for text, default in (
            (self.false_alarm_every, QUIET_ROWS),
            (self.warm_up, WARM_UP_ROWS),
            (self.ahead, AHEAD_ROWS),
        ):
            rows, seconds = rows_or_seconds(text)
            spans += [default if math.isnan(rows) else rows, seconds]
        limits = [math.nan if limit is None else limit for limit in (self.above, self.below)]
        return np.array([(*spans, self.silent_after_s(), *limits, *constants)], SETTINGS)
