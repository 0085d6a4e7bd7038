"""Node `select`."""

from dataclasses import replace

import numpy as np
from pydantic import Field

from streamflow.arrays import Array
from streamflow.errors import suggest
from streamflow.stages.contract import MAX_CHANNELS, Format, ParamError, Params, Signal, Signals, Stage


class SelectParams(Params):
    in_: Signal | Signals = Field(alias="in")
    """A node, or a list of nodes whose channels are put side by side."""
    channels: list[int | str] | None = Field(None, min_length=1, max_length=MAX_CHANNELS)
    """A list of the channels to pass on, by number from 1 or by name, in any order and with repeats. By default all."""


class Select(Stage[SelectParams]):
    """Picks, reorders, copies and joins channels."""

    Params = SelectParams

    def plan(self, inputs: list[Format]) -> Format:
        if not inputs:
            raise ParamError("in", "the list is empty", "Name at least one node.")
        count, names = sum(given.channels for given in inputs), [name for given in inputs for name in given.names]
        names = names if len(names) == count else []
        index = {str(k + 1): k for k in range(count)} | {name: k for k, name in enumerate(names)}
        for channel in self.params.channels or ():
            if str(channel) not in index:
                message = f"there is no channel {channel!r}: the input has {count}"
                raise ParamError("channels", message, suggest(channel, index))
        self._picks = [index[str(channel)] for channel in self.params.channels or ()] or list(range(count))
        if len(self._picks) > MAX_CHANNELS:
            raise ParamError("in", f"this makes {count} channels; the limit is {MAX_CHANNELS}")
        picked = tuple(names[k] for k in self._picks) if names else ()
        frames = inputs[0].frames if len(inputs) == 1 else None
        return replace(inputs[0], channels=len(self._picks), names=picked, frames=frames)

    def process(self, *blocks: Array) -> Array:
        return (blocks[0] if len(blocks) == 1 else np.hstack(blocks)).take(self._picks, axis=1)
