"""A time-varying system run as plane rotations, so that no rounding error is ever amplified.

Van der Veen and Dewilde, "Time-varying computational networks", section 5.
"""

import math
from collections.abc import Mapping
from dataclasses import dataclass, replace

import numpy as np
from numpy.typing import ArrayLike

from streamflow.arrays import Array, frozen_array
from streamflow.errors import InputError
from streamflow.kernels.varying.givens import factor_stages, run_cascade
from streamflow.storable import storable
from streamflow.timevarying.diagonal import Diagonal, assemble, workspace
from streamflow.timevarying.embedding import isometric_complement, unitary_completion
from streamflow.timevarying.forms import triangular
from streamflow.timevarying.ranks import size_estimate
from streamflow.timevarying.realization import Realization
from streamflow.timevarying.system import TimeVaryingSystem, causal_realization

FORMAT_VERSION = 1
_MAX_WIRES = np.iinfo(np.int16).max
_UNITARY = 1e-12
_PIECE_NUMBERS = 1 << 18  # the embedding is far larger than its rotations, so it is made a piece at a time
_COUNTS = ("counts", "orders", "inputs", "outputs")


@storable("givens_cascade_state")
@dataclass(frozen=True, eq=False)
class CascadeState:
    """Where a cascade stands: the step that comes next, and the state that enters it."""

    step: int
    values: Array


class GivensCascade:
    """Step k puts the state and the inputs on wires, followed by zeros, and rotates `counts[k]` pairs of wires in turn.

    The wires then hold the next state and the outputs, which are multiplied by `gain`; the rest is dropped. A rotation
    takes (p, q) to (c p - conj(s) q, s p + conj(c) q); with one wire named twice it multiplies that wire by c.
    Make a cascade with `givens_cascade`, or from the `arrays()` of one.
    """

    def __init__(self, arrays: Mapping[str, ArrayLike]) -> None:
        own = _checked_arrays(arrays)
        self._arrays, self._gain = own, float(own["gain"])
        self._rotations_before, self._inputs_before, self._outputs_before = (
            np.append(0, np.cumsum(own[name])) for name in ("counts", "inputs", "outputs")
        )
        self._wires = int(
            max(
                int(own["pairs"].max(initial=0)) + 1,
                (own["orders"][:-1] + own["inputs"]).max(),
                (own["orders"][1:] + own["outputs"]).max(),
            )
        )

    @property
    def steps(self) -> int:
        return len(self._arrays["counts"])

    @property
    def shape(self) -> tuple[int, int]:
        """The outputs and the inputs of all steps together."""
        return int(self._outputs_before[-1]), int(self._inputs_before[-1])

    @property
    def gain(self) -> float:
        return self._gain

    def arrays(self) -> dict[str, Array]:
        """Copies of everything, fit for `numpy.savez`: `version`, `gain`; `pairs`, `cosines` and `sines` for each
        rotation; `counts`, `inputs` and `outputs` for each step; and `orders` before each step and after the last."""
        return {name: array.copy() for name, array in self._arrays.items()}

    def run(self, samples: ArrayLike, state: CascadeState | None = None) -> tuple[Array, CascadeState]:
        """Feed the next inputs, flat or as (frames, channels). Returns the flat outputs, and the state to go on from.

        Every step whose inputs have come is run, those that take none too. The outputs are the same to the bit
        wherever the input is cut, provided that the cuts fall between steps.
        """
        own, signal = self._arrays, frozen_array(samples, "the samples").ravel()
        first, values = (0, np.zeros(own["orders"][0])) if state is None else (state.step, state.values)
        if not 0 <= first <= self.steps or np.shape(values) != (own["orders"][first],):
            raise InputError(f"the state, at step {first}, does not belong to this cascade")
        end = self._inputs_before[first] + len(signal)
        last = int(np.searchsorted(self._inputs_before, end, side="right")) - 1
        if self._inputs_before[last] != end:
            cause = f"the cascade takes {self.shape[1]}" if last == self.steps else f"they end inside step {last}"
            raise InputError(f"{end} input samples have come, but {cause}")
        kind = np.result_type(own["cosines"], signal, values)
        out, wires = (
            np.empty(self._outputs_before[last] - self._outputs_before[first], kind),
            np.zeros(self._wires, kind),
        )
        wires[: len(values)] = values
        span = slice(self._rotations_before[first], self._rotations_before[last])
        cosines, sines = (own[name][span].astype(kind, copy=False) for name in ("cosines", "sines"))
        counts, inputs, outputs = (own[name][first:last] for name in ("counts", "inputs", "outputs"))
        orders = own["orders"][first : last + 1]
        run_cascade(
            own["pairs"][span], cosines, sines, counts, orders, inputs, outputs, signal.astype(kind), out, wires
        )
        return out * self._gain, CascadeState(last, wires[: orders[-1]].copy())

    def __repr__(self) -> str:
        return f"<GivensCascade of {len(self._arrays['pairs'])} rotations in {self.steps} steps, gain {self._gain:g}>"


def givens_cascade(system: TimeVaryingSystem) -> GivensCascade:
    """Factor a causal system into rotations: for each state, one with each input of its lossless embedding.

    A system with unitary stages is factored as it is. Any other is embedded, after division by the least power of two
    that makes it strictly contractive, if it is not so already; that power is the cascade's `gain`.
    """
    causal = causal_realization(system, "givens_cascade").closed()
    gain, complement = 1.0, None
    if not _has_unitary_stages(causal):
        gain, causal, complement = _contraction(causal, size_estimate(system))
    pieces, y, basis = [], None, None
    length = 1 + _PIECE_NUMBERS // (1 + causal.extent) ** 2
    for first in reversed(range(0, system.steps, length)):  # both recursions run backward
        steps = slice(first, first + length)
        lossless = causal.take(steps)
        if complement is not None:
            lossless, y = unitary_completion(lossless, complement.take(steps), y)
        adjoint, basis = triangular(lossless.adjoint(), basis)
        pieces.append(_rotations(adjoint))
    arrays = {name: np.concatenate([piece[name] for piece in reversed(pieces)]) for name in pieces[0]}
    arrays.update(orders=np.append(arrays["orders"], 0), inputs=system.inputs, outputs=system.outputs)
    return GivensCascade({"version": FORMAT_VERSION, "gain": gain, **arrays})


def _rotations(adjoint: Realization) -> dict[str, Array]:
    stages, orders = _stages(adjoint), adjoint.orders
    shared = np.minimum(orders[:-1], orders[1:])
    residue = stages.rows - shared
    counts = shared * np.maximum(adjoint.d.rows, 1) + residue * (residue - 1) // 2 + (residue > 0)
    kind = stages.data.dtype
    pairs, (cosines, sines) = np.zeros((counts.sum(), 2), np.int16), np.zeros((2, counts.sum()), kind)
    factor_stages(stages.packed(kind), orders, pairs, cosines, sines, workspace(adjoint.extent, kind))
    return {"counts": counts, "orders": orders[:-1], "pairs": pairs, "cosines": cosines, "sines": sines}


def _stages(part: Realization) -> Diagonal:
    return assemble([[part.a, part.b], [part.c, part.d]])


def _has_unitary_stages(part: Realization) -> bool:
    if np.any(part.a.rows + part.d.rows != part.a.columns + part.d.columns):
        return False
    stages = _stages(part)
    excess = assemble([[[Diagonal.scalars(-1.0, stages.rows), (stages.adjoint(), stages)]]])
    return bool(np.abs(excess.data).max(initial=0.0) <= _UNITARY)


def _contraction(causal: Realization, size: float) -> tuple[float, Realization, Diagonal]:
    """The gain, the system divided by it, and the isometric complement of that."""
    # `size` is an entry of the response to inputs under 1, so it is at most the norm times the root of their number.
    least = size / math.sqrt(max(causal.d.columns.sum(), 1))
    gain = 2.0 ** math.floor(math.log2(max(least, 1.0)))
    while math.isfinite(gain):
        scaled = replace(causal, c=causal.c * (1 / gain), d=causal.d * (1 / gain))
        complement, step = isometric_complement(scaled)
        if step < 0:
            return gain, scaled, complement
        gain *= 2
    raise InputError("the system is unstable: no gain makes it contractive")


def _checked_arrays(arrays: Mapping[str, ArrayLike]) -> dict[str, Array]:
    """The kernel checks no bounds, and the arrays may come from a file."""
    names = ("version", "gain", "pairs", "cosines", "sines", *_COUNTS)
    if missing := [name for name in names if name not in arrays]:
        raise InputError(f"these are not the arrays of a Givens cascade: {', '.join(missing)} missing")
    own = {name: np.asarray(arrays[name]) for name in names}
    if own["version"].tolist() != FORMAT_VERSION:
        raise InputError(f"the cascade has format version {own['version']}, and this streamflow reads {FORMAT_VERSION}")
    for name in ("pairs", *_COUNTS):
        most = np.iinfo(np.int32).max if name == "counts" else _MAX_WIRES
        if own[name].dtype.kind not in "iu" or own[name].min(initial=0) < 0 or own[name].max(initial=0) > most:
            raise InputError(f"the cascade's {name} must be whole numbers from 0 to {most}")
        own[name] = np.array(own[name], np.int16 if name == "pairs" else np.int64, order="C")
    gain, cosines, sines = (frozen_array(own[name], f"the cascade's {name}") for name in ("gain", "cosines", "sines"))
    kind = np.result_type(cosines, sines)
    own.update(gain=gain, cosines=cosines.astype(kind), sines=sines.astype(kind))
    steps, total = max(own["counts"].size, 1), int(own["counts"].sum())
    shapes = {"gain": (), "pairs": (total, 2), "cosines": (total,), "sines": (total,), "orders": (steps + 1,)}
    for name in names[1:]:
        if own[name].shape != (shape := shapes.get(name, (steps,))):
            raise InputError(f"the cascade's {name} must have shape {shape}; got {own[name].shape}")
    if np.iscomplexobj(gain) or np.abs(np.hypot(np.abs(cosines), np.abs(sines)) - 1).max(initial=0.0) > 1e-6:
        raise InputError("the cascade's gain must be real, and its cosines and sines must be those of rotations")
    return own
