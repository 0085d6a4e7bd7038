"""The memory that the host's callback and the graph share, and the callback. NumPy is not loaded here.

One counter, POSITION, says how many frames the device has played and captured. When there is nothing to play, the
callback plays silence, throws its capture away and leaves the counter alone. So a captured frame keeps its place beside
the played one, and neither the round trip nor the latency changes through an underrun.
"""

import math
import mmap
import time
from array import array
from dataclasses import dataclass
from enum import IntEnum
from typing import Any

# Each counter has one writer. The graph:
RUNNING, WRITTEN = range(2)
# The callback. MOVED_AT is when POSITION last changed, in nanoseconds of `time.perf_counter`.
POSITION, CALLBACKS, XRUNS, UNDERRUNS, STARVED_FRAMES, BREAKS, MOVED_AT = range(2, 9)
# The host's thread that watches a sound server. The gains are in units of 1 / UNIT_GAIN: that of the volume controls
# from the output round to the input, and that which makes up for the volume of the sink of `--system`.
# MOVES counts the times that the server has moved a stream away.
OUTPUT_ROUTE, INPUT_ROUTE, PATH_GAIN, MAKEUP_GAIN, TAKEOVER, MOVES = range(9, 15)
UNIT_GAIN = 1 << 40
# The host, when PortAudio has ended the stream.
ENDED = 15
FIRST_BREAK, KEPT_BREAKS = 16, 112
"""The positions of the latest xruns and underruns follow the counters."""
_HEADER_BYTES = 8 * (FIRST_BREAK + KEPT_BREAKS)
_NAP_S = 0.0005
_PATIENCE = 0.5  # the share of a server's latency that may go to waiting for the graph; it needs the rest itself
_FORGIVEN = 0.01  # of each period's time: more than any drift of the device's clock, so that none adds up to lateness


class Route(IntEnum):
    """Where a sound server has one side of a stream. Nothing is played or captured unless it is in place."""

    IN_PLACE, MOVED, GONE = range(3)


class Takeover(IntEnum):
    """How the sink of `--system` stands."""

    READY = 0
    ACTIVE = 1
    PASSED_OVER = 2
    """The user has chosen another default."""
    SPEAKER_GONE = 3


@dataclass(frozen=True)
class Layout:
    period: int
    """The most frames that are moved at once."""
    frames: int
    """In each ring."""
    outputs: int
    inputs: int
    refill: int
    """The frames to wait for after an underrun, so that one stall makes one break."""
    xrun_spacing: int
    """The least frames between two xruns that count as breaks. A busy server reports many that lose nothing."""
    fades: bool = False
    """Whether the output fades, over up to a period, into and out of the silence of an underrun."""
    latency_s: float = 0.0
    """What a sound server holds of the output, which bridges a callback that is late or waits for frames."""
    rate: float = 48000.0

    @property
    def size(self) -> int:
        return _HEADER_BYTES + 4 * self.frames * (self.outputs + self.inputs)


def _part(samples: memoryview, start: int, frames: int, channels: int) -> memoryview:
    return samples[4 * start * channels : 4 * (start + frames) * channels]


class Rings:
    """Counters, and interleaved float32 frames to play and captured, in `layout.size` bytes of shared memory."""

    def __init__(self, shared: "int | mmap.mmap", layout: Layout) -> None:
        memory = memoryview(mmap.mmap(shared, layout.size) if isinstance(shared, int) else shared)
        middle = 4 * layout.frames * layout.outputs
        self.layout, self.counters = layout, memory[:_HEADER_BYTES].cast("q")
        self.to_play, self.captured = memory[_HEADER_BYTES:][:middle], memory[_HEADER_BYTES:][middle:]
        self._zeros = memoryview(bytes(4 * layout.period * max(layout.outputs, layout.inputs)))
        self._flowing, self._next_xrun, self._due_s = False, 0, math.inf

    def callback(self, capture: Any, playback: Any, xrun: bool) -> None:
        """Move any number of frames. Either buffer is None if the stream has no such side."""
        layout = self.layout
        self.counters[CALLBACKS] += 1
        inputs, outputs = layout.inputs * (capture is not None), layout.outputs * (playback is not None)
        capture, playback = (memoryview(bytearray() if side is None else side) for side in (capture, playback))
        frames, done = (len(capture) + len(playback)) // (4 * (inputs + outputs)), 0
        late_s = self._keep_time(frames)
        has_played = bool(outputs and self.counters[POSITION])
        xrun |= has_played and late_s > layout.latency_s > 0  # the server has run dry, which PipeWire does not report
        while done < frames:
            count = min(frames - done, layout.period, layout.frames - self.counters[POSITION] % layout.frames)
            sides = _part(capture, done, count, inputs), _part(playback, done, count, outputs)
            self._move(*sides, count, xrun and not done)
            done += count

    def _keep_time(self, frames: int) -> float:
        """Returns the seconds by which this callback is late. None is early, so one that seems so sets the schedule."""
        now, layout = time.perf_counter(), self.layout
        late_s = max(now - self._due_s, 0.0)
        due_s = now if late_s > layout.latency_s else now - late_s  # a server that has run dry starts afresh
        self._deadline_s = due_s + _PATIENCE * layout.latency_s
        self._due_s = due_s + (1 + _FORGIVEN) * frames / layout.rate
        return late_s

    def _await_frames(self, frames: int) -> None:
        counters = self.counters
        while counters[WRITTEN] - counters[POSITION] < frames and counters[RUNNING]:
            if time.perf_counter() >= self._deadline_s:
                return
            time.sleep(_NAP_S)

    def _move(self, capture: memoryview, playback: memoryview, frames: int, xrun: bool) -> None:
        counters, layout = self.counters, self.layout
        if playback and self._flowing:
            self._await_frames(frames)
        position = counters[POSITION]
        needed = frames if self._flowing else max(frames, layout.refill)
        starved = bool(playback) and counters[WRITTEN] - position < needed
        if starved or counters[OUTPUT_ROUTE] or not counters[RUNNING]:
            counters[XRUNS] += bool(xrun and position and counters[RUNNING])
            self._pause(playback, frames, starved and bool(counters[RUNNING]))
            return
        if xrun:
            counters[XRUNS] += 1
            if position >= self._next_xrun:
                self._next_xrun = position + layout.xrun_spacing
                self._note_break(position)
        at = position % layout.frames
        if playback and layout.fades and position and not self._flowing:
            playback[:] = self._faded(range(position, position + frames), rising=True)
        elif playback:
            playback[:] = _part(self.to_play, at, frames, layout.outputs)
        if capture:
            heard = self._zeros[: len(capture)] if counters[INPUT_ROUTE] else capture
            _part(self.captured, at, frames, layout.inputs)[:] = heard
        counters[MOVED_AT] = time.perf_counter_ns()
        self._flowing, counters[POSITION] = True, position + frames

    def note_end(self) -> None:
        self.counters[ENDED] = True

    def _pause(self, playback: memoryview, frames: int, starved: bool) -> None:
        counters, position = self.counters, self.counters[POSITION]
        if playback and self.layout.fades and self._flowing and not counters[OUTPUT_ROUTE]:
            # The last frames again, backwards: that begins on the sample where the sound broke off.
            playback[:] = self._faded(range(position - 1, position - 1 - frames, -1), rising=False)
        else:
            playback[:] = self._zeros[: len(playback)]
        if self._flowing and counters[RUNNING]:
            self._note_break(position)
            counters[UNDERRUNS] += starved
        if starved and position:
            counters[STARVED_FRAMES] += frames
        self._flowing = False

    def _faded(self, positions: range, rising: bool) -> bytes:
        samples, channels, faded = self.to_play.cast("f"), self.layout.outputs, array("f")
        for done, position in enumerate(positions):
            risen, at = math.sin(math.pi / 2 * done / len(positions)) ** 2, position % self.layout.frames * channels
            faded.extend(sample * (risen if rising else 1 - risen) for sample in samples[at : at + channels])
        return faded.tobytes()

    def _note_break(self, position: int) -> None:
        counters = self.counters
        counters[FIRST_BREAK + counters[BREAKS] % KEPT_BREAKS] = position
        counters[BREAKS] += 1
