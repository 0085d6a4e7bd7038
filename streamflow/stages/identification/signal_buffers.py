"""The past of one channel's input, output and error, and which parts of it a refresh may use."""

import numpy as np

from streamflow.lti.fitting.record import Record
from streamflow.stages.buffers.history import History
from streamflow.stages.identification.archive import Archive, DelayJump, Snapshot, chunk_frames
from streamflow.stages.identification.settings import Settings
from streamflow.storable import storable

LONGEST_RESPONSE = 1 << 16
"""The frames over which a recursive filter's response is followed."""

_ERRORS_KEPT_S = 2  # covers the longest validation, and resolves mains hum to half a hertz
_SPARE_HOPS = 4  # of input: the present hop, and room for interpolation and for rounding to whole hops
_MAX_UNUSABLE = 12  # stretches in the window; more are joined, as each edge costs a fit two FFTs an iteration


@storable(
    "signal_buffers",
    "settings errors archives unusable delay_jumps last_change",
    inputs="_unarchived_inputs",
    outputs="_unarchived_outputs",
)
class SignalBuffers:
    """Short rings serve the filter, and archives of the whole window serve the refreshes."""

    archives: tuple[Archive, Archive] | None = None
    """Of the inputs and the outputs, from the first hop on, if there are refreshes."""
    delay_jumps: tuple[DelayJump, ...] = ()

    def __init__(self, settings: Settings, inputs: int, outputs: int) -> None:
        self.settings = settings
        self._derive_sizes()
        error_frames = _ERRORS_KEPT_S * settings.second if settings.refresh_every else 0
        self.inputs = History(self._input_frames, inputs, settings.hop)
        self.outputs = History(self._output_frames, outputs, settings.hop)
        self.errors = History(error_frames + settings.hop, outputs, settings.hop)
        self.unusable: list[tuple[int, int]] = []
        self.last_change = 0
        """The frame at which the channel last changed. What came before is of no use."""

    def _derive_sizes(self) -> None:
        settings, limits = self.settings, self.settings.limits
        self.longest_lag = max(limits.max_delay, limits.delay or 0) + max(limits.max_taps, LONGEST_RESPONSE)
        self._chunk = chunk_frames(settings.window, settings.hop) if settings.refresh_every else settings.hop
        self._input_frames = max(self.longest_lag, self._chunk) + _SPARE_HOPS * settings.hop
        self._output_frames = self._chunk + settings.hop

    def rebuild(self) -> None:
        self._derive_sizes()
        if self.archives is not None:
            self.inputs = self.archives[0].refilled(self.inputs, self._input_frames, self.settings.hop)
            self.outputs = self.archives[1].refilled(self.outputs, self._output_frames, self.settings.hop)

    @property
    def _unarchived_inputs(self) -> History:
        return self.archives[0].remainder(self.inputs) if self.archives else self.inputs

    @_unarchived_inputs.setter
    def _unarchived_inputs(self, history: History) -> None:
        self.inputs = history

    @property
    def _unarchived_outputs(self) -> History:
        return self.archives[1].remainder(self.outputs) if self.archives else self.outputs

    @_unarchived_outputs.setter
    def _unarchived_outputs(self, history: History) -> None:
        self.outputs = history

    @property
    def position(self) -> int:
        return self.outputs.end

    def end_hop(self) -> None:
        """A chunk is archived a hop after it is whole, since much else falls due on multiples of a power of two."""
        settings = self.settings
        if settings.refresh_every and (self.archives is None or (self.outputs.end - settings.hop) % self._chunk == 0):
            self._updated_archives()

    def _updated_archives(self) -> tuple[Archive, Archive]:
        if self.archives is None:
            frames = max(self.settings.window, self.settings.second)
            self.archives = (
                Archive(frames + self.longest_lag, self._chunk, self.inputs),
                Archive(frames, self._chunk, self.outputs),
            )
        self.archives[0].catch_up(self.inputs)
        self.archives[1].catch_up(self.outputs)
        return self.archives

    def mark_unusable(self, start: int, stop: int) -> None:
        stretches = [stretch for stretch in self.unusable if stretch[1] > stop - self.settings.window]
        while stretches and stretches[-1][1] >= start:
            first, end = stretches.pop()
            start, stop = min(start, first), max(stop, end)
        stretches.append((start, stop))
        if len(stretches) > _MAX_UNUSABLE:
            closest = int(np.argmin([stretches[k + 1][0] - stretches[k][1] for k in range(_MAX_UNUSABLE)]))
            stretches[closest : closest + 2] = [(stretches[closest][0], stretches[closest + 1][1])]
        self.unusable = stretches

    def note_change(self, since: int, delay_jump: int, onset: int | None) -> None:
        """The data from before a change is of no more use, unless only the delay has jumped, at about `onset`."""
        if not delay_jump or onset is None:
            self.last_change = since
            return
        earlier = [jump for jump in self.delay_jumps if jump.stop > since - self.settings.window]
        self.delay_jumps = (*earlier, DelayJump(min(onset - self.settings.hop, since), since, delay_jump))

    def snapshot(self, start: int | None = None) -> Snapshot:
        """Of the frames from `start` on; by default, of all that a refresh may use."""
        if start is None:
            start = max(self.last_change, self.position - self.settings.window)
        input_archive, output_archive = self._updated_archives()
        inputs = input_archive.excerpt(start - self.longest_lag, self.inputs)
        outputs = output_archive.excerpt(start, self.outputs)
        jumps = tuple(jump for jump in self.delay_jumps if jump.stop > start)
        return Snapshot(inputs, outputs, self.position, tuple(self.unusable), jumps)

    def errors_since(self, frame: int) -> Record:
        """As the outputs of a record, as far back as they are kept."""
        start = max(0, frame, self.position - _ERRORS_KEPT_S * self.settings.second)
        errors = self.errors.read(start, self.position)
        unusable = tuple(stretch for stretch in self.unusable if stretch[1] > start)
        return Record(errors[:0], start, errors, start, unusable)
