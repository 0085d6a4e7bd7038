"""Node `channel`."""

from collections.abc import Mapping
from dataclasses import replace
from typing import Any

import numpy as np
from pydantic import Field

from streamflow.arrays import Array
from streamflow.stages.buffers.blocks import crossfade
from streamflow.stages.buffers.delay_line import DelayLine
from streamflow.stages.contract import MAX_SECONDS, Context, FilterParams, Format, ParamError, ReadPath, Stage
from streamflow.stages.filters.responses import response_matrix


class ChannelParams(FilterParams):
    path: ReadPath | list[ReadPath]
    """The channel's impulse response, as for `convolve`."""
    delay_ms: float = Field(0, ge=0, le=10_000)
    """Extra delay, as a sound card and the air would add."""
    snr_db: float | None = Field(None, ge=-60, le=300)
    """Add white noise this far below the mean power of the output so far."""
    noise_db: float | None = Field(None, ge=-300, le=60)
    """Add white noise at this RMS level against full scale, whatever the signal does."""
    seed: int = Field(1_000_003, ge=0)
    """Equal seeds give equal noise."""
    change_to: ReadPath | list[ReadPath] | None = None
    """A second response, which takes over at `change_at_s`."""
    change_at_s: float | None = Field(None, ge=0, le=MAX_SECONDS)
    """When the change begins."""
    change_over_s: float = Field(0.01, ge=0, le=MAX_SECONDS)
    """How long it takes."""
    walk_s: float | None = Field(None, gt=0, le=MAX_SECONDS)
    """Take the response's outputs as places, which one microphone visits in turn for this long each. It moves for the
    first second of each visit, or its first quarter if that is less, and stays at the last place."""


class Channel(Stage[ChannelParams]):
    """A simulated loudspeaker, room or plant. Its delay is for an identifier to find, so it declares no latency."""

    Params = ChannelParams
    state_names = ("convolver", "next", "line", "position", "energy")

    def plan(self, inputs: list[Format]) -> Format:
        params, rate = self.params, inputs[0].rate
        self._responses = [response_matrix("path", params.path, inputs[0])[0]]
        if (params.change_to is None) != (params.change_at_s is None):
            raise ParamError("change_to", "'change_to' and 'change_at_s' go together", "Give both or neither.")
        if params.change_to is not None:
            self._responses.append(response_matrix("change_to", params.change_to, inputs[0])[0])
            before, after = (taps.shape[1] for taps in self._responses)
            if before != after:
                raise ParamError("change_to", f"this response has {after} output(s) but the first has {before}")
        self._change = round((params.change_at_s or 0) * rate), max(1, round(params.change_over_s * rate))
        self._delay = round(params.delay_ms * rate / 1000)
        self._visit = max(1, round(params.walk_s * rate)) if params.walk_s else None
        self._move = max(1, min(round(rate), (self._visit or 0) // 4))
        self._outputs = 1 if self._visit else self._responses[0].shape[1]
        return replace(inputs[0], channels=self._outputs, names=())

    def prepare(self, context: Context) -> None:
        from streamflow.kernels.noise import add_to_noise
        from streamflow.stages.filters.convolver import Convolver, PartitionedFilter

        convolvers = [Convolver(PartitionedFilter(taps)) for taps in self._responses]
        self.convolver, self.next = convolvers[0], convolvers[1] if len(convolvers) > 1 else None
        self.line = DelayLine(self._delay, self._outputs)
        self.position, self.energy = 0, np.zeros(self._outputs)
        self._random = np.random.default_rng(self.params.seed)
        self._add_to_noise = add_to_noise
        self._with_noise(np.zeros((0, len(self.energy))))  # loads the kernel

    def process(self, *blocks: Array) -> Array:
        out = self.convolver.process(blocks[0])
        if self.next is not None:
            start, length = self._change
            changed, skip = self.next.process(blocks[0]), max(0, start - self.position)
            out[skip:] = crossfade(out[skip:], changed[skip:], self.position + skip - start, length)
            if self.position + len(out) >= start + length:
                self.convolver, self.next = self.next, None
        out = self._with_noise(self.line.process(self._walked(out, self._visit) if self._visit else out))
        self.position += len(out)
        return out

    def _walked(self, places: Array, visit: int) -> Array:
        frames = np.arange(len(places))
        here = np.minimum((self.position + frames) // visit, places.shape[1] - 1)
        arrived = np.minimum((self.position + frames - here * visit) / self._move, 1.0)
        return (arrived * places[frames, here] + (1 - arrived) * places[frames, np.maximum(here - 1, 0)])[:, None]

    def _with_noise(self, out: Array) -> Array:
        snr_db, noise_db = self.params.snr_db, self.params.noise_db
        if snr_db is None and noise_db is None:
            return out
        share, floor = (
            0.0 if snr_db is None else 10 ** (-snr_db / 10),
            0.0 if noise_db is None else 10 ** (noise_db / 10),
        )
        noisy = self._random.standard_normal(out.shape)
        self._add_to_noise(out, self.position, share, floor, self.energy, noisy)
        return noisy

    def get_state(self) -> dict[str, Any]:
        return super().get_state() | {"random": self._random.bit_generator.state}

    def set_state(self, state: Mapping[str, Any]) -> None:
        super().set_state(state)
        self._random.bit_generator.state = state["random"]
