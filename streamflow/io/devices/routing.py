"""Keeps a stream on the sink and the source that were named. For the host process only.

A sound server moves streams when the default changes or a device goes, even those that named their device. A
correction that is moved onto its own input feeds itself.
"""

import os
import secrets
from typing import Any

from streamflow.io.devices import pulse, rings
from streamflow.io.devices.rings import Route

_NOWHERE = 0xFFFFFFFF  # the place of a stream that is not linked yet, as ALSA's plugin makes a new one after an xrun


class Routing:
    """Make one before the stream is opened. It tells ALSA's `pulse` plugin where to connect, through the environment.

    `sink` and `source` are None for a side that is not there, or that follows the server's default.
    """

    def __init__(self, server: Any, sink: str | None, source: str | None, counters: memoryview) -> None:
        self._server, self._sink, self._source, self._counters = server, sink, source, counters
        self._token = secrets.token_hex(8)
        properties = f"application.name=streamflow {pulse.STREAM_KEY}={self._token}"
        if not (sink and source):
            # WirePlumber leaves a filter's stream where it is. A duplex cannot pass for one: two streams of a group
            # may not be joined by another filter, as they are by a virtual device.
            properties += f" node.link-group=streamflow-{self._token}"
        os.environ["PULSE_PROP_OVERRIDE"] = properties
        if sink:
            os.environ["PULSE_SINK"] = sink
        if source:
            present = pulse.named(pulse.revived(server).source_list(), source)
            os.environ["PULSE_SOURCE"] = source if present or not sink else f"{sink}.monitor"  # until it is back

    def attend(self) -> None:
        """Report where the streams are, bring back one that was moved, and report the volumes on the way."""
        server, gain = pulse.revived(self._server), 1.0
        if self._sink:
            sink = pulse.named(server.sink_list(), self._sink)
            places = {one.index: one.sink for one in server.sink_input_list() if self._is_ours(one)}
            self._hold(rings.OUTPUT_ROUTE, sink, places, server.sink_input_move)
            gain *= _gain(sink)
        if self._source:
            source = pulse.named(server.source_list(), self._source)
            places = {one.index: one.source for one in server.source_output_list() if self._is_ours(one)}
            self._hold(rings.INPUT_ROUTE, source, places, server.source_output_move)
            gain *= _gain(source)
        self._counters[rings.PATH_GAIN] = round(gain * rings.UNIT_GAIN)

    def _is_ours(self, stream: Any) -> bool:
        return bool(stream.proplist.get(pulse.STREAM_KEY) == self._token)

    def _hold(self, counter: int, wanted: Any, places: dict[int, int], move: Any) -> None:
        if wanted is None:
            self._counters[counter] = Route.GONE
            return
        strays = [stream for stream, place in places.items() if place != wanted.index]
        self._counters[counter] = Route.MOVED if strays else Route.IN_PLACE
        if strays:
            self._counters[rings.MOVES] += any(places[stream] != _NOWHERE for stream in strays)
            pulse.renewed(self._server)  # a move to what this client takes for the default means "follow the default"
        for stream in strays:
            move(stream, wanted.index)


def _gain(endpoint: Any) -> float:
    return 0.0 if endpoint is None or endpoint.mute else pulse.volume(endpoint) ** 3
