"""The desktop's sound server, PulseAudio or PipeWire, through the protocol that both speak. For the host process only.

A sink is an output of the server and a source an input. Every sink has a monitor, a source that gives what it plays.
"""

import contextlib
import threading
import time
from collections.abc import Callable
from typing import Any

SPEAKER_KEY = "streamflow.speaker"
"""A property of the sink that `--system` makes: the name of the loudspeaker's sink, in hexadecimal."""
STREAM_KEY = "streamflow.stream"
"""A property of each stream of ours: a token by which its host knows it."""
_LOOK_EVERY_S = 0.5  # besides after every event
_DYNAMIC_LATENCY = {True: 0x80, False: 0x40}  # libpulse's flag for a sink, and for a source


def connect(client: str = "streamflow") -> Any:
    """A `pulsectl.Pulse`, or None where there is no such server. It never starts one."""
    try:
        import pulsectl
    except (ImportError, OSError):
        return None
    for kind in (pulsectl.PulseSinkInfo, pulsectl.PulseSourceInfo):
        kind._init_from_struct = _keep_rate
    server = pulsectl.Pulse(client, connect=False)
    try:
        server.connect(autospawn=False)  # given a timeout, pulsectl waits it out; the host's own deadline serves
    except pulsectl.PulseError:
        server.close()
        return None
    return server


def revived(server: Any) -> Any:
    """The connection, made anew if it has been lost. libpulse drops one on any answer that it finds malformed."""
    if not server.connected:
        server.connect(autospawn=False)
    return server


def renewed(server: Any) -> Any:
    """The connection made anew, so that it knows the default sink.

    PipeWire tells no client of a change of default that happens while another client is connecting.
    """
    server.disconnect()
    server.connect(autospawn=False)
    return server


def _keep_rate(info: Any, struct: Any) -> None:
    """pulsectl's own `sample_spec` points into memory that libpulse has freed by the time it is read."""
    info.rate = struct.sample_spec.rate


def named(candidates: list[Any], name: str | None) -> Any:
    return next((one for one in candidates if one.name == name), None)


def volume(endpoint: Any) -> float:
    """As the settings show it, with 1 for 100 %. The gain is its cube."""
    return float(max(endpoint.volume.values))


def noted(sink: Any, key: str) -> str | None:
    """A name that `--system` has noted on its sink."""
    with contextlib.suppress(KeyError, ValueError):
        return bytes.fromhex(sink.proplist[key]).decode()
    return None


def endpoints(server: Any) -> list[dict[str, Any]]:
    """The sinks and sources. A sink made by `--system` is left out, and its loudspeaker is the default in its place."""
    info, sinks = server.server_info(), server.sink_list()
    own = {sink.name: noted(sink, SPEAKER_KEY) for sink in sinks if noted(sink, SPEAKER_KEY)}
    default_sink = own.get(info.default_sink_name, info.default_sink_name)
    system = "PipeWire" if "PipeWire" in info.server_name else "PulseAudio"

    def entry(one: Any, plays: bool) -> dict[str, Any]:
        return {
            "name": one.description or one.name,
            "system": system,
            "inputs": 0 if plays else one.channel_count,
            "outputs": one.channel_count if plays else 0,
            "rate": float(one.rate or 48000),
            "default_input": not plays and one.name == info.default_source_name,
            "default_output": plays and one.name == default_sink,
            "endpoint": one.name,
            "monitor_of": None if plays else one.monitor_of_sink_name,
            "least_latency_s": 0.0 if one.flags & _DYNAMIC_LATENCY[plays] else one.configured_latency / 1e6,
        }

    found = [entry(sink, True) for sink in sinks if sink.name not in own]
    return found + [entry(one, False) for one in server.source_list() if one.monitor_of_sink_name not in own]


class Watcher:
    """A thread that calls each of `duties`, holding `lock`, whenever something changes on the server."""

    def __init__(self) -> None:
        self.duties: list[Callable[[], None]] = []
        self.lock = threading.Lock()
        threading.Thread(target=self._watch, name="streamflow-server-events", daemon=True).start()

    def _watch(self) -> None:
        import pulsectl

        def wake(_: object) -> None:
            raise pulsectl.PulseLoopStop

        events: Any = None
        while True:
            with self.lock:
                for duty in self.duties:
                    with contextlib.suppress(Exception):  # something went away under it, and an event follows
                        duty()
            try:
                if events is None and (connection := connect()):
                    events = connection
                    events.event_callback_set(wake)
                    events.event_mask_set("sink", "source", "sink_input", "source_output", "server")
                (events.event_listen if events else time.sleep)(_LOOK_EVERY_S)
            except (pulsectl.PulseDisconnected, pulsectl.PulseError):
                if events:
                    events.close()
                events = None
                time.sleep(_LOOK_EVERY_S)
