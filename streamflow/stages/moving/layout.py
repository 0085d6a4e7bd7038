"""The states that the exact inverse carries, so that a model may differ from the last in delay, order and basis."""

import hashlib
from dataclasses import dataclass

import numpy as np

from streamflow.arrays import Array
from streamflow.kernels.simd import LANES
from streamflow.kernels.smoothing import in_strips
from streamflow.storable import storable


@storable("moving_structure")
@dataclass(frozen=True, eq=False)
class Structure:
    """What a model reads: `taps` inputs from `delay` frames ago backwards, then the states of a TIB pair, if any."""

    delay: int
    taps: int
    a: Array
    b: Array
    memory: int
    """The frames of input that what it reads depends on."""
    key: str

    @classmethod
    def of(cls, delay: int, taps: int, a: Array, b: Array, memory: int) -> "Structure":
        digest = hashlib.blake2b(a.tobytes() + b.tobytes(), digest_size=16).hexdigest()
        return cls(delay, taps, a, b, memory, f"{delay} {taps} {digest}")


def extent(structures: list[Structure], delay: int) -> tuple[int, int]:
    """The frames of input, and all the entries, that z needs for these structures if it begins `delay` frames ago."""
    line = max(each.delay + each.taps for each in structures) - delay
    return line, line * structures[0].b.shape[1] + sum(len(each.a) for each in structures)


@storable("moving_layout")
class Layout:
    """The vector z at frame t: the inputs of frames `t - delay`, `t - delay - 1`, ..., then the states of each pair."""

    def __init__(self, structures: list[Structure], delay: int) -> None:
        self.structures, self.delay, self.inputs = structures, delay, structures[0].b.shape[1]
        self.line, self.size = extent(structures, delay)
        self.width, m = -(-self.size // LANES) * LANES, self.inputs
        self.banks: dict[str, int] = {}
        update, at = np.zeros((self.width, self.width)), self.line * m
        update[:at, :at] = np.eye(at, k=-m)
        for each in structures:
            own, fed = slice(at, at + len(each.a)), (each.delay - delay) * m
            update[own, own], update[own, fed : fed + m] = each.a, each.b
            self.banks[each.key], at = at, own.stop
        self.update, self.transposed = in_strips(update), in_strips(update.T)
        self.key = f"{delay}: {', '.join(self.banks)}"

    def places(self, structure: Structure) -> Array:
        """The entries of z that a structure reads."""
        fed, own = (structure.delay - self.delay) * self.inputs, self.banks[structure.key]
        return np.r_[fed : fed + structure.taps * self.inputs, own : own + len(structure.a)]

    def carried_from(self, before: "Layout") -> tuple[Array, Array]:
        """The entries that both layouts hold: their places here, and there. A frame's own inputs are always fresh."""
        shift, m = self.delay - before.delay, self.inputs
        here = [np.arange(max(1, 1 - shift) * m, min(self.line, before.line - shift) * m)]
        there = [here[0] + shift * m]
        for each in self.structures:
            if each.key in before.banks:
                here.append(self.banks[each.key] + np.arange(len(each.a)))
                there.append(before.banks[each.key] + np.arange(len(each.a)))
        return np.concatenate(here), np.concatenate(there)

    def unknown_at(self, frame: int) -> Array:
        """The spread of each entry when nothing has been heard: one, or zero for what comes from before the stream."""
        line = np.repeat(np.arange(self.line) <= frame - self.delay, self.inputs)
        return np.concatenate([line, *(np.full(len(each.a), frame > each.delay) for each in self.structures)]) * 1.0
