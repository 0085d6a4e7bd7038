"""The states that the exact inverse carries, so that a model may differ from the last in delay, order and basis."""

import hashlib
from dataclasses import dataclass

import numpy as np

from streamflow.arrays import Array
from streamflow.kernels.simd import LANES
from streamflow.kernels.smoothing import in_strips
from streamflow.storable import storable
from streamflow.timevarying.doubling import stein_sum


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


@storable("moving_layout", "structures delay")
class Layout:
    """The vector z at frame t: the inputs of frames `t - delay`, `t - delay - 1`, ..., then the states of each pair."""

    def __init__(self, structures: list[Structure], delay: int) -> None:
        self.structures, self.delay = structures, delay
        self.rebuild()

    def rebuild(self) -> None:
        structures, delay = self.structures, self.delay
        self.inputs = structures[0].b.shape[1]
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
        fed = (structure.delay - self.delay) * self.inputs
        return np.r_[fed : fed + structure.taps * self.inputs, self._states(structure)]

    def handover(self, before: "Layout | None", frame: int) -> tuple[Array, Array]:
        """`carry` and `fresh` such that z is `carry @ (the z before) + fresh @ (new unknowns of unit variance)`.

        A frame's own inputs are always fresh, and what would come from before the stream is zero. States that were not
        there before are estimated from those of the latest pair.
        """
        m, line = self.inputs, np.arange(self.line * self.inputs)
        carry, fresh = np.zeros((self.size, before.size if before else 0)), np.zeros((self.size, self.size))
        fresh[line, line] = line // m <= frame - self.delay
        pairs = [each for each in before.structures if len(each.a)] if before else []
        if before is not None:
            shift = (self.delay - before.delay) * m
            kept = line[(line >= max(m, m - shift)) & (line + shift < before.line * m)]
            carry[kept, kept + shift], fresh[kept, kept] = 1, 0
        for each in self.structures:
            own = self._states(each)
            if before is not None and each.key in before.banks:
                carry[own, before._states(each)] = np.eye(len(each.a))
            elif frame > each.delay and len(each.a):
                if before is not None and pairs:
                    carry[own, before._states(pairs[-1])] = _covariance(each, pairs[-1])
                unexplained, directions = np.linalg.eigh(np.eye(len(each.a)) - carry[own] @ carry[own].T)
                fresh[own, own] = directions * np.sqrt(np.maximum(unexplained, 0))
        return carry, fresh

    def _states(self, structure: Structure) -> slice:
        return slice(self.banks[structure.key], self.banks[structure.key] + len(structure.a))


def _covariance(one: Structure, other: Structure) -> Array:
    """Of their states, when one white input drives both."""
    if one.delay > other.delay:
        return _covariance(other, one).T
    return np.linalg.matrix_power(one.a, other.delay - one.delay) @ stein_sum(one.a, one.b @ other.b.T, other.a.T)
