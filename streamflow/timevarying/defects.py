"""The square-root recursion carried into the endless past, where directions of Y die out and leave a defect space."""

from dataclasses import replace
from typing import NamedTuple

import numpy as np

from streamflow.arrays import Array
from streamflow.errors import RunError
from streamflow.lti.systems import StateSpace
from streamflow.timevarying.diagonal import Diagonal, assemble
from streamflow.timevarying.doubling import stein_doubling
from streamflow.timevarying.ranks import RANK_TOLERANCE, size_estimate
from streamflow.timevarying.realization import Realization, inner_outer_sweep, joined
from streamflow.timevarying.stationary import reachable_split, stationary_factors, stationary_step
from streamflow.timevarying.system import system_of

MAX_SETTLING_STEPS = 1 << 19
_ROUNDING = 1e-15
_SETTLED = 1e-13  # the change in the singular values of Y over a stretch, relative to the size of the system
_PATIENCE = 1 << 15  # steps, after which a Y with no direction left to lose is taken to turn for ever
_LASTING = 1e-6  # the sine of the angle between a direction of Y and the rows of the past's own solution
_FIXED = 1e-10  # the residual of the square-root equation
_NO_BEGINNING = 1e-6  # the first sample of a unit vector that is only the cut-off tail of a longer one


class EndlessFactors(NamedTuple):
    inner: Realization
    outer: Realization
    left_kernel: Realization
    left_defect: Realization
    settled: bool
    """Whether their first stage repeats for ever. The defect space has died out by then in any case."""


def factors_to_both_ends(stages: Realization) -> EndlessFactors:
    """For stages whose first and last repeat. The results end where the stages end, and start as much earlier as the
    recursion needs to settle.

    If Y arrives with too few rows for all of the past's zeros outside the circle, it seeks out the largest of them.
    Between two of the same modulus, such as a complex pair, it turns for ever, and the factors never become constant.
    """
    stages = with_reachable_past(stages)
    steps, past = len(stages.d), stages.state_space(0)
    padding = 2 * stages.extent
    size = size_estimate(system_of(stages.take(np.clip(np.arange(-padding, steps + padding), 0, steps - 1))))
    floor, reach = RANK_TOLERANCE * size, stein_doubling(past.a.conj().T, past.b.conj().T).conj().T

    future = stationary_factors(stages.state_space(-1), RANK_TOLERANCE)
    middle = inner_outer_sweep(stages.take(slice(1, -1)), floor, future.y, RANK_TOLERANCE)
    pieces = [tuple(map(Realization.of, future[:3])), middle[:3]]
    y, previous, length, done = middle.factor, None, 16 + past.order, 0
    turns: dict[int, tuple[Array, int]] = {}  # by steps into the past: the new basis of the state, and how much is kept
    while True:
        if done > MAX_SETTLING_STEPS:
            raise RunError(
                f"the factorization has not settled after {done} steps: "
                "a constant end of the system has a zero on the unit circle, or very near it"
            )
        stretch = inner_outer_sweep(stages.take(np.zeros(length, np.int64)), floor, y, RANK_TOLERANCE)
        pieces.append(stretch[:3])
        left, values, right = np.linalg.svd(stretch.factor @ reach)
        values, done = values[values > floor], done + length
        y, turns[done] = left[:, : len(values)].conj().T @ stretch.factor, (left, len(values))
        if previous is not None and len(previous) == len(values) and np.all(abs(values - previous) <= _SETTLED * size):
            limit = stationary_step(past, y, reach @ right[: len(values)].conj().T, stretch.outer.d.rows[0])
            if settled := limit.residual <= _FIXED:
                pieces.append(tuple(map(Realization.of, limit[:3])))
                break
        if done >= _PATIENCE and _all_last(right[: len(values)], past, reach, floor):
            pieces.append(inner_outer_sweep(stages.take(slice(1)), floor, y, RANK_TOLERANCE)[:3])
            settled = False
            break
        previous, length = values, max(length, done // 2)
    inner, outer, complement = (joined(*part) for part in zip(*pieces[::-1], strict=True))
    inner, complement = _without_dead_states(inner, complement, {1 + done - k: turn for k, turn in turns.items()})
    return EndlessFactors(inner, outer, *_kernel_and_defect(complement, done, past.order), settled)


def _all_last(directions: Array, past: StateSpace, reach: Array, floor: float) -> bool:
    """Whether these directions of Y lie among those of the past's own solution, so that none is still dying out."""
    _, values, right = np.linalg.svd(stationary_factors(past, RANK_TOLERANCE).y @ reach)
    return bool(np.linalg.norm(directions @ right[np.sum(values > floor) :].conj().T) <= _LASTING)


def reachable_part(system: StateSpace) -> tuple[StateSpace, Array]:
    """The system on the states that its inputs reach, and an orthonormal basis of those."""
    basis = reachable_split(system.a, system.b, _ROUNDING * float(np.linalg.norm(system.b)))[0]
    return StateSpace(basis.conj().T @ system.a @ basis, basis.conj().T @ system.b, system.c @ basis, system.d), basis


def with_reachable_past(stages: Realization) -> Realization:
    """States that the endless past cannot reach would pass for defects."""
    past, following = stages.state_space(0), stages.take(slice(1, 2))
    reduced, basis = reachable_part(past)
    if basis.shape[1] == past.order:
        return stages
    into = Diagonal.of([basis])
    following = replace(following, a=following.a @ into, c=following.c @ into)
    return joined(Realization.of(reduced), following, stages.take(slice(2, None)))


def _without_dead_states(
    inner: Realization, complement: Realization, turns: dict[int, tuple[Array, int]]
) -> tuple[Realization, Realization]:
    """Where the state that enters a step was cut down, the directions left out become inputs of the complement."""
    turn, kept = _turns(inner.a.columns, turns)
    (a, b), (c, d) = (inner.a @ turn).split_columns(kept), (inner.c @ turn).split_columns(kept)
    b, d = assemble([[complement.b, b]]), assemble([[complement.d, d]])
    return replace(inner, a=a, c=c), Realization(a, b, c, d)


def _kernel_and_defect(complement: Realization, settling: int, order: int) -> tuple[Realization, Realization]:
    """An input of the complement that has no first sample stands for a vector that reaches back for ever.

    There can be one only where Y loses rank, or in the first `order` steps into the past, where it may gain some too.
    """
    steps = np.arange(1, settling + 1)
    turns = {}
    for k in steps[(complement.a.columns[steps] < complement.a.rows[steps]) | (steps >= settling - order)]:
        _, values, right = np.linalg.svd(complement.d[k])
        turns[k] = right.conj().T, int(np.sum(values > _NO_BEGINNING))
    turn, regular = _turns(complement.d.columns, turns)
    (b, b_defect), (d, d_defect) = ((matrix @ turn).split_columns(regular) for matrix in (complement.b, complement.d))
    return replace(complement, b=b, d=d), replace(complement, b=b_defect, d=d_defect)


def _turns(sizes: Array, special: dict[int, tuple[Array, int]]) -> tuple[Diagonal, Array]:
    """Identities and their sizes, except at the steps that have a matrix and a count of their own."""
    index, counts = np.zeros_like(sizes), sizes.copy()
    for place, (k, (_, count)) in enumerate(special.items(), 1):
        index[k], counts[k] = place, count
    matrices = [np.eye(sizes.max()), *(matrix for matrix, _ in special.values())]
    return Diagonal.of(matrices).take(index).corner(sizes, sizes), counts
