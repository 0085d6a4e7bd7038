"""The raw data that refreshes fit, kept so that handing it to a job copies next to nothing on the stream's thread."""

from dataclasses import dataclass, replace

import numpy as np

from streamflow.arrays import Array
from streamflow.lti.fitting.record import Record, Stretches
from streamflow.stages.buffers.history import History
from streamflow.storable import storable

_CHUNKS_A_WINDOW = 16  # at least; more would take longer to send, and fewer longer to copy


def chunk_frames(window: int, hop: int) -> int:
    """A power of two, and so a whole number of hops."""
    return max(hop, 1 << max(1, window // _CHUNKS_A_WINDOW).bit_length() - 1)


@dataclass(frozen=True)
class Excerpt:
    """The frames from `start` on, in chunks that nothing writes to. The first chunk begins at frame `origin`."""

    chunks: list[Array]
    origin: int
    start: int

    def joined(self) -> Array:
        return np.concatenate(self.chunks)[self.start - self.origin :]


@storable("signal_archive", "frames chunk chunks end")
class Archive:
    """The last `frames` frames of a signal. It starts with what `recent` holds, which must cover a chunk."""

    def __init__(self, frames: int, chunk: int, recent: History) -> None:
        self.frames, self.chunk = frames, chunk
        self.chunks: list[Array] = []
        self.end = max(0, recent.end - len(recent.ring)) // chunk * chunk
        """The frame after the last whole chunk."""
        self.catch_up(recent)

    def catch_up(self, recent: History) -> None:
        """Take over the chunks that have become whole."""
        while self.end + self.chunk <= recent.end:
            chunk = recent.copy(self.end, self.end + self.chunk)
            chunk.flags.writeable = False
            self.chunks.append(chunk)
            self.end += self.chunk
            if (len(self.chunks) - 1) * self.chunk >= self.frames:
                del self.chunks[0]

    def excerpt(self, start: int, recent: History) -> Excerpt:
        """From `start`, or from the oldest frame that is kept, to the present."""
        oldest = self.end - len(self.chunks) * self.chunk
        start = max(start, oldest)
        skipped = (start - oldest) // self.chunk
        chunks = [*self.chunks[skipped:], recent.copy(self.end, recent.end)]
        return Excerpt(chunks, oldest + skipped * self.chunk, start)

    def remainder(self, recent: History) -> History:
        """Only those frames of `recent` that are not archived yet."""
        return _history_of(recent.copy(self.end, recent.end), recent.end, max(1, recent.end - self.end), 1)

    def refilled(self, remainder: History, frames: int, hop: int) -> History:
        """The inverse of `remainder`: a history of at least this many frames."""
        return _history_of(self.excerpt(remainder.end - frames - hop, remainder).joined(), remainder.end, frames, hop)


def _history_of(samples: Array, end: int, frames: int, hop: int) -> History:
    history = History(frames, samples.shape[1], hop)
    history.end = end - len(samples)
    history.append(samples)
    return history


@storable("delay_jump")
@dataclass(frozen=True)
class DelayJump:
    """Somewhere between the output frames `start` and `stop`, the delay grew by `shift` frames."""

    start: int
    stop: int
    shift: int


@dataclass(frozen=True)
class Snapshot:
    """What a job needs to make a `Record` of the frames up to `stop`."""

    inputs: Excerpt
    outputs: Excerpt
    stop: int
    unusable: Stretches
    jumps: tuple[DelayJump, ...]

    def record(self) -> Record:
        """As it would be had the delay always been the present one."""
        record = Record(self.inputs.joined(), self.inputs.start, self.outputs.joined(), self.outputs.start)
        record = replace(record, unusable=self.unusable)
        for jump in self.jumps:
            record = _without_jump(record, jump)
        return record


def _without_jump(record: Record, jump: DelayJump) -> Record:
    """The record with its outputs from before the jump moved by the jump's size, in place."""
    before, after = max(0, jump.start - record.start), max(0, jump.stop - record.start)
    first = min(after, max(0, jump.shift))
    end = min(after, max(first, before + jump.shift))
    record.outputs[first:end] = record.outputs[first - jump.shift : end - jump.shift].copy()
    earlier = [(a + jump.shift, min(b + jump.shift, jump.stop)) for a, b in record.unusable if a < jump.start]
    vacated = [(record.start, record.start + first), (record.start + end, jump.stop)]
    later = [(max(a, jump.stop), b) for a, b in record.unusable]
    return replace(record, unusable=tuple(sorted((a, b) for a, b in earlier + vacated + later if a < b)))
