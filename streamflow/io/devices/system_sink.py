"""The sink through which all that the computer plays reaches the graph. For the host process only.

The volume keys act on the default sink, which is this one, so they turn the programme down before it is captured. The
sink starts at the loudspeaker's volume, and the graph makes up for that much, so nothing changes in loudness. The
loudspeaker is turned up when the keys ask for more than it has, and is left at the volume last heard. It is never
louder than the user has asked for, even if this process is killed.
"""

import contextlib
import re
import time
from typing import Any

from streamflow.io.devices import pulse, rings
from streamflow.io.devices.rings import Takeover

SINK = "streamflow_corrected"
MONITOR = f"{SINK}.monitor"
CLIENT = "streamflow --system"
_PREVIOUS_KEY = "streamflow.previous"
_QUIETEST = 0.02  # of the volume: -102 dB, the most that is made up for
_VOLUME_STEP = 0.002  # less than any control moves by, more than the servers' rounding
_SETTLES_WITHIN_S, _ASK_AGAIN_S = 3.0, 0.3
_RAISE_AFTER_S = 0.15  # for sound that was made up for by the old amount to leave the buffers


def _waited(condition: Any, seconds: float = _SETTLES_WITHIN_S) -> Any:
    """PipeWire answers a request before its session manager has carried it out."""
    deadline = time.monotonic() + seconds
    while not (value := condition()) and time.monotonic() < deadline:
        time.sleep(0.01)
    return value


class SystemSink:
    """Making one clears away what a killed run has left. It becomes the default only with `take_over`."""

    def __init__(self, speaker: str, rate: float, channels: int) -> None:
        self._connection, self._speaker = pulse.connect(CLIENT), speaker
        self._counters: memoryview | None = None
        self._state, self._reference, self._muted = Takeover.READY, 1.0, False
        server = self._server
        if not _waited(lambda: sum(client.name == CLIENT for client in server.client_list()) <= 1):
            raise RuntimeError("another `streamflow correct --system` is running. Stop that one first")
        self._clear_leftovers()
        self._previous = server.server_info().default_sink_name
        self._load(server.get_sink_by_name(speaker), rate, channels)

    @property
    def _server(self) -> Any:
        return pulse.revived(self._connection)

    def _sinks(self) -> tuple[Any, Any]:
        """This one and the loudspeaker's; None for one that is not there."""
        sinks = self._server.sink_list()
        return pulse.named(sinks, SINK), pulse.named(sinks, self._speaker)

    def _default(self) -> str:
        """Asked afresh if it seems to have changed from what this state expects."""
        name = self._server.server_info().default_sink_name
        if (name == SINK) != (self._state == Takeover.ACTIVE):
            name = pulse.renewed(self._server).server_info().default_sink_name
        return str(name)

    def _choose(self, name: str, seconds: float) -> None:
        """Make a sink the default, and wait until it is."""
        deadline = time.monotonic() + seconds
        while time.monotonic() < deadline:
            self._server.sink_default_set(name)
            if _waited(lambda: self._server.server_info().default_sink_name == name, _ASK_AGAIN_S):
                return
            pulse.renewed(self._server)

    def _load(self, speaker: Any, rate: float, channels: int) -> None:
        title = re.sub(r"""[\\'"\x00-\x1f]""", "", speaker.description or speaker.name)[:100]
        properties = {
            "device.description": f'"{title} (corrected)"',
            pulse.SPEAKER_KEY: speaker.name.encode().hex(),
            _PREVIOUS_KEY: (self._previous or speaker.name).encode().hex(),
            "monitor.channel-volumes": "true",  # PipeWire: apply the volume before the monitor, as PulseAudio does
            "state.restore-props": "false",  # WirePlumber: do not bring back the volume of an earlier run
        }
        arguments = [f"sink_name={SINK}", f"rate={round(rate)}", f"channels={channels}", "format=float32le"]
        if channels == speaker.channel_count:
            arguments.append(f"channel_map={','.join(speaker.channel_list)}")
        arguments.append("sink_properties='{}'".format(" ".join(f"{key}={text}" for key, text in properties.items())))
        self._server.module_load("module-null-sink", arguments)
        if not _waited(lambda: self._sinks()[0]):
            raise RuntimeError("the sound server did not make the sink")

    def _clear_leftovers(self) -> None:
        sinks = self._server.sink_list()
        for left in (sink for sink in sinks if pulse.noted(sink, pulse.SPEAKER_KEY)):
            speaker = pulse.named(sinks, pulse.noted(left, pulse.SPEAKER_KEY))
            if speaker and self._default() == left.name and pulse.volume(left) < pulse.volume(speaker):
                self._scale(speaker, pulse.volume(left))
            self._remove(left, pulse.noted(left, _PREVIOUS_KEY), speaker)

    def report_to(self, counters: memoryview) -> None:
        self._counters = counters
        self._make_up_for(self._reference)
        self._enter(self._state)

    def take_over(self) -> None:
        """Become the default, at the loudspeaker's volume, and bring over what is playing."""
        own, speaker = self._sinks()
        if own is None or speaker is None:
            self._enter(Takeover.SPEAKER_GONE)
            return
        self._match(own, speaker)
        before = pulse.named(self._server.sink_list(), self._default())
        self._choose(SINK, _SETTLES_WITHIN_S)
        self._move_players({speaker.index, (before or speaker).index} - {own.index}, own)
        self._enter(Takeover.ACTIVE)

    def _match(self, own: Any, speaker: Any) -> None:
        self._server.volume_set_all_chans(own, pulse.volume(speaker))
        self._server.mute(own, bool(speaker.mute))
        _waited(lambda: abs(pulse.volume(self._sinks()[0] or own) - pulse.volume(speaker)) < _VOLUME_STEP)
        self._muted = bool(speaker.mute)
        self._make_up_for(pulse.volume(speaker))

    def _make_up_for(self, volume: float) -> None:
        self._reference = max(volume, _QUIETEST)
        if self._counters is not None:
            self._counters[rings.MAKEUP_GAIN] = round(rings.UNIT_GAIN / self._reference**3)

    def _enter(self, state: Takeover) -> None:
        self._state = state
        if self._counters is not None:
            self._counters[rings.TAKEOVER] = state

    def attend(self) -> None:
        """Follow the user's choice of default and of volume, and the loudspeaker's going and coming."""
        own, speaker = self._sinks()
        if self._state == Takeover.READY or own is None:
            return
        if speaker is None:
            if self._state == Takeover.ACTIVE:
                self._enter(Takeover.SPEAKER_GONE)
                self._hand_back(own, self._previous, None)
        elif self._state == Takeover.SPEAKER_GONE:
            self.take_over()
        elif self._default() == SINK:
            if self._state == Takeover.PASSED_OVER:
                self._match(own, speaker)
            else:
                self._follow_keys(own, speaker)
            self._enter(Takeover.ACTIVE)
        elif self._state == Takeover.ACTIVE:
            self._leave_volume(own, speaker)
            self._enter(Takeover.PASSED_OVER)

    def _heard_volume(self, own: Any, speaker: Any) -> float:
        """The loudspeaker's volume that would be as loud without this sink."""
        return max(pulse.volume(speaker), _QUIETEST) * pulse.volume(own) / self._reference

    def _follow_keys(self, own: Any, speaker: Any) -> None:
        if bool(own.mute) != self._muted:
            self._muted = bool(own.mute)
            self._server.mute(speaker, self._muted)
        if pulse.volume(own) > self._reference + _VOLUME_STEP:
            wanted = min(self._heard_volume(own, speaker), max(pulse.volume(own), pulse.volume(speaker)))
            self._make_up_for(pulse.volume(own))
            time.sleep(_RAISE_AFTER_S)
            self._scale(speaker, wanted)

    def _leave_volume(self, own: Any, speaker: Any) -> None:
        if pulse.volume(own) < self._reference - _VOLUME_STEP:
            self._scale(speaker, self._heard_volume(own, speaker))
            self._make_up_for(pulse.volume(own))

    def _scale(self, sink: Any, volume: float) -> None:
        """Set the loudest channel's volume, and keep the balance."""
        loudest = pulse.volume(sink)
        sink.volume.values = [volume * (value / loudest if loudest else 1) for value in sink.volume.values]
        self._server.volume_set(sink, sink.volume)

    def _move_players(self, sinks: set[int], target: Any) -> None:
        """Programs' streams only. Moving that of a filter, or one of our own, could close a loop."""
        import pulsectl

        for stream in self._server.sink_input_list():
            keys = stream.proplist.keys()
            is_player = "application.name" in keys and not keys & {"node.link-group", pulse.STREAM_KEY}
            if stream.sink in sinks and is_player:
                with contextlib.suppress(pulsectl.PulseError):  # it has ended, or may not be moved
                    self._server.sink_input_move(stream.index, target.index)

    def _hand_back(self, own: Any, previous: str | None, speaker: Any) -> None:
        others = [sink for sink in self._server.sink_list() if sink.index != own.index]
        chosen = pulse.named(others, self._default())
        heir: Any = chosen or pulse.named(others, previous) or speaker or next(iter(others), None)
        if heir is None:
            return
        if chosen is None:
            self._choose(heir.name, 1.0)
        self._move_players({own.index}, heir)

    def _remove(self, own: Any, previous: str | None, speaker: Any) -> None:
        self._hand_back(own, previous, speaker)
        self._server.module_unload(own.owner_module)
        _waited(lambda: all(sink.index != own.index for sink in self._server.sink_list()), 1.0)

    def close(self) -> None:
        """Put the volume, the default and the players back, and remove the sink."""
        pulse.renewed(self._server)
        own, speaker = self._sinks()
        if own and speaker and self._state == Takeover.ACTIVE:
            self._leave_volume(own, speaker)
        if own:
            self._remove(own, self._previous, speaker)
        self._connection.close()
