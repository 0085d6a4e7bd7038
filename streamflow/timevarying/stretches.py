"""Solving `T u = y` once, without keeping the large factors of `T = Q* U To`.

Going backward, each stretch of `Q T` is put together and factored, and its U is applied and dropped. Going forward, the
stretch is put together again for the A and B that To shares with it.
"""

from dataclasses import replace
from typing import NamedTuple

import numpy as np

from streamflow.arrays import Array
from streamflow.errors import InputError
from streamflow.timevarying.diagonal import Diagonal
from streamflow.timevarying.factorization import coprime_rest, coprime_unitary
from streamflow.timevarying.realization import Realization, inner_outer_sweep
from streamflow.timevarying.system import TimeVaryingSystem, parts

_STRETCH_NUMBERS = 1 << 21  # in the U of a stretch


class Solved(NamedTuple):
    solution: Array
    pivots: list[Diagonal]
    """The D of the outer factor, by stretches. Their determinants multiply to that of T, but for its sign."""


def solve_in_stretches(system: TimeVaryingSystem, columns: Array, floor: float) -> Solved:
    """For a square system. An input direction with a response up to `floor` makes it singular."""
    causal, anticausal = parts(system)
    coprime = None if system.is_causal else coprime_unitary(system)
    if coprime:
        columns = coprime[0].run(columns)[0]

    def made_causal(steps: slice) -> Realization:
        part = causal.take(steps)
        return coprime_rest(coprime[0].take(steps), coprime[1].take(steps), part) if coprime else part

    length = max(1, _STRETCH_NUMBERS // (1 + causal.extent + int(anticausal.orders.max())) ** 2)
    stretches = [slice(start, start + length) for start in range(0, system.steps, length)]
    kept, factor, state, end = [], None, None, len(columns)
    for steps in reversed(stretches):
        part = made_causal(steps)
        inner, outer, _, factor = inner_outer_sweep(part, floor, factor)
        start = end - part.d.rows.sum()
        wanted, state = inner.adjoint().run(columns[start:end], state)
        kept.append((outer.c, outer.d, wanted))
        end = start
    if (rank := sum(len(wanted) for *_, wanted in kept)) != len(columns):
        raise InputError(f"the system is singular, with rank {rank} of {len(columns)}: use least_squares")
    pieces, pivots, state = [], [d for _, d, _ in kept], None
    for steps in stretches:
        c, d, wanted = kept.pop()
        part = made_causal(steps) if steps.start else part
        try:
            piece, state = replace(part, c=c, d=d).run(wanted, state, d.inverse())
        except InputError:
            raise InputError("the system is singular to working precision: use least_squares") from None
        pieces.append(piece)
    return Solved(np.concatenate(pieces), pivots)
