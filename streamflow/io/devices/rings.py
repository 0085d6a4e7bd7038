"""The memory that the host's callback and the graph share, and the callback. NumPy is not loaded here.

One counter, POSITION, says how many frames the device has played and captured. When there is nothing to play, the
callback plays silence, throws its capture away and leaves the counter alone. So a captured frame keeps its place beside
the played one, and neither the round trip nor the latency changes through an underrun.
"""

import mmap
from dataclasses import dataclass
from typing import Any

# Each counter has one writer: the graph for the first two, the callback for the rest.
RUNNING, WRITTEN, POSITION, CALLBACKS, XRUNS, UNDERRUNS, STARVED_FRAMES, BREAKS = range(8)
FIRST_BREAK, KEPT_BREAKS = 8, 120
"""The positions of the latest xruns and underruns follow the counters."""
_HEADER_BYTES = 8 * (FIRST_BREAK + KEPT_BREAKS)


@dataclass(frozen=True)
class Layout:
    period: int
    """Frames in a callback."""
    frames: int
    """In each ring: a multiple of the period, so that a callback never wraps round."""
    outputs: int
    inputs: int
    refill: int
    """The frames to wait for after an underrun, so that one stall makes one break."""
    xrun_spacing: int
    """The least frames between two xruns that count as breaks. A busy server reports many that lose nothing."""

    @property
    def size(self) -> int:
        return _HEADER_BYTES + 4 * self.frames * (self.outputs + self.inputs)


class Rings:
    """Counters, and interleaved float32 frames to play and captured, in a file of `layout.size` bytes."""

    def __init__(self, descriptor: int, layout: Layout) -> None:
        memory, middle = memoryview(mmap.mmap(descriptor, layout.size)), 4 * layout.frames * layout.outputs
        self.layout, self.counters = layout, memory[:_HEADER_BYTES].cast("q")
        self.to_play, self.captured = memory[_HEADER_BYTES:][:middle], memory[_HEADER_BYTES:][middle:]
        self._silence, self._flowing, self._next_xrun = bytes(4 * layout.period * layout.outputs), False, 0

    def callback(self, capture: Any, playback: Any, xrun: bool) -> None:
        """Move one period. Either buffer is None if the stream has no such side."""
        counters, layout = self.counters, self.layout
        counters[CALLBACKS] += 1
        position = counters[POSITION]
        needed = layout.period if self._flowing else max(layout.period, layout.refill)
        if not counters[RUNNING] or (playback is not None and counters[WRITTEN] - position < needed):
            if playback is not None:
                playback[:] = self._silence
            if counters[RUNNING] and position:
                counters[STARVED_FRAMES] += layout.period
                if self._flowing:
                    self._note_break(position)
                    counters[UNDERRUNS] += 1
            self._flowing = False
            return
        if xrun:
            counters[XRUNS] += 1
            if position >= self._next_xrun:
                self._next_xrun = position + layout.xrun_spacing
                self._note_break(position)
        start = 4 * (position % layout.frames)
        stop = start + 4 * layout.period
        if playback is not None:
            playback[:] = self.to_play[start * layout.outputs : stop * layout.outputs]
        if capture is not None:
            self.captured[start * layout.inputs : stop * layout.inputs] = capture
        self._flowing, counters[POSITION] = True, position + layout.period

    def _note_break(self, position: int) -> None:
        counters = self.counters
        counters[FIRST_BREAK + counters[BREAKS] % KEPT_BREAKS] = position
        counters[BREAKS] += 1
