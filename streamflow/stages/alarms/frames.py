"""What a source says about each frame of a block: its time, its row and its series."""

from typing import Any, NamedTuple

import numpy as np

from streamflow.arrays import Array
from streamflow.io.timing.stream_names import STREAM_NAMES
from streamflow.io.timing.timestamps import ROW_NUMBERS, SECONDS, SERIES_NAME, TIMESTAMPS, Stamp, follow, timestamps_of
from streamflow.stages.contract import Format
from streamflow.stages.sources_and_sinks.mqtt.params import SUBSCRIPTIONS


class Part(NamedTuple):
    """The frames of one series in a block."""

    series: str
    frames: range | list[int]
    values: Array
    stamps: list[Stamp]
    seconds: Array
    rows: Array
    """Their rows in the source, from 1; 0 for a frame that only fills a gap."""


def only_series(given: Format) -> str:
    """The name of a signal that is one series: its topic or its entity, if it has one."""
    topics = {address.topic for address in given.extras.get(SUBSCRIPTIONS, ())}
    return str(given.extras.get(SERIES_NAME) or (topics.pop() if len(topics) == 1 else ""))


class Frames:
    """Follows a source's side channels. Rows that the source does not number are counted, for each series."""

    def __init__(self, given: Format) -> None:
        keys = [TIMESTAMPS, SECONDS, ROW_NUMBERS] if timestamps_of(given.extras, given.rate) else []
        keys += [STREAM_NAMES] * given.interleaved
        self.followers = {key: follow(given.extras[key], given.latency) for key in keys if key in given.extras}
        self.counts: dict[str, int] = {}
        """By "/" and the series."""
        self._series = only_series(given)

    def parts(self, block: Array) -> list[Part]:
        facts = {key: follower.take(len(block)) for key, follower in self.followers.items()}
        if STREAM_NAMES not in facts:
            return [self._part(self._series, range(len(block)), block, facts)]
        groups: dict[str, list[int]] = {}
        for frame, series in enumerate(facts.pop(STREAM_NAMES)):
            groups.setdefault(series, []).append(frame)
        return [
            self._part(series, frames, block[frames], {key: [own[k] for k in frames] for key, own in facts.items()})
            for series, frames in groups.items()
        ]

    def _part(self, series: str, frames: range | list[int], values: Array, facts: dict[str, list[Any]]) -> Part:
        stamps = facts.get(TIMESTAMPS) or [""] * len(frames)
        seconds = np.array(facts[SECONDS], float) if SECONDS in facts else np.full(len(frames), np.nan)
        real = np.array([stamp is not None for stamp in stamps]) if None in stamps else None
        before = self.counts.get("/" + series, 0)
        if ROW_NUMBERS in facts:
            rows = np.array(facts[ROW_NUMBERS], float)
        else:
            rows = (
                np.arange(before + 1.0, before + 1 + len(frames))
                if real is None
                else before + np.cumsum(real, dtype=float)
            )
        self.counts["/" + series] = before + (len(frames) if real is None else int(real.sum()))
        return Part(series, frames, values, stamps, seconds, rows if real is None else np.where(real, rows, 0.0))

    def get_state(self) -> dict[str, Any]:
        return {"counts": dict(self.counts), "waiting": {key: list(one.waiting) for key, one in self.followers.items()}}

    def set_state(self, state: dict[str, Any]) -> None:
        self.counts = dict(state["counts"])
        for key, follower in self.followers.items():
            follower.waiting = list(state["waiting"][key])
