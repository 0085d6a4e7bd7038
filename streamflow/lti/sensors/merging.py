"""Many candidates for many outputs, made one small TIB system: join them, reduce, and learn the readout again.

This is the loop of section 6.4 of Yu's dissertation, in which the reduction also removes noise.
"""

from collections.abc import Sequence

import numpy as np

from streamflow.arrays import Array
from streamflow.lti.balancing.square_roots import schur_system
from streamflow.lti.reduction.truncation import balanced_realization
from streamflow.lti.sensors.judging import EXACT, Candidate
from streamflow.lti.sensors.poles import lattice_sections, stabilised
from streamflow.lti.sensors.simulation import delayed, ridge_solve, tib_states
from streamflow.lti.systems import StateSpace
from streamflow.lti.tib.basis import TibBasis, to_tib

_LEADING_TAP = 0.1  # of the largest: a smaller one before the onset may be noise
_NO_TAP = 1e-5  # of the largest: a tap as small counts as zero wherever it lies


def simulated(system: StateSpace, inputs: Array) -> Array:
    """(outputs, rows) from rest, for inputs shaped (inputs, rows)."""
    basis, system = to_tib(system)
    return system.c @ tib_states(basis.sections, basis.order, inputs) + system.d @ inputs


def _joined(mixtures: Sequence[Sequence[tuple[float, Candidate]]]) -> tuple[StateSpace, int]:
    """The mean of each output's candidates as one large system, and the delay that all of them share."""
    members = [(i, candidate, share) for i, own in enumerate(mixtures) for share, candidate in own]
    delays = np.array([candidate.structure.delays for _, candidate, _ in members])
    bulk, m = int(delays.min()), delays.shape[1]
    lengths = delays.max(axis=0) - bulk
    starts = np.append(0, np.cumsum(lengths))  # each input's delay line comes first
    size = starts[-1] + m * sum(len(candidate.structure.angles) for _, candidate, _ in members)
    whole = np.zeros((size + len(mixtures), size + m))  # [a b; c d]

    def tap(j: int, lag: int) -> int:
        return starts[j] + lag - 1 if lag else size + j

    for j in range(m):
        for lag in range(lengths[j]):
            whole[tap(j, lag + 1), tap(j, lag)] = 1
    at = starts[-1]
    for i, candidate, share in members:
        n = len(candidate.structure.angles)
        basis = TibBasis(lattice_sections(candidate.structure.angles), n)
        for j, weights in enumerate(share * candidate.weights[: m * (n + 1)].reshape(m, n + 1)):
            own, source = slice(at, at + n), tap(j, candidate.structure.delays[j] - bulk)
            whole[own, own], whole[own, source], whole[size + i, own] = basis.a, basis.b[:, 0], weights[1:]
            whole[size + i, source] += weights[0]
            at += n
    return StateSpace(whole[:size, :size], whole[:size, size:], whole[size:, :size], whole[size:, size:]), bulk


def _without_dead_time(system: StateSpace, allowed: Array, most: int) -> tuple[StateSpace, int]:
    """The system without its leading taps that are zero, or (up to `most`) small and within each output's allowance."""
    taps = system.impulse_response(most + 200)
    limits = np.where(np.arange(len(taps)) < most, _LEADING_TAP, _NO_TAP)[:, None]
    small = np.abs(taps).max(axis=2) <= limits * np.abs(taps).max(axis=(0, 2))
    unseen = np.cumsum(np.sum(taps**2, axis=2), axis=0) <= allowed
    count = int(np.argmin((small & unseen).all(axis=1))) if taps.any() else 0
    return StateSpace(system.a, system.b, system.c @ np.linalg.matrix_power(system.a, count), taps[count]), count


def _reduced(system: StateSpace, inputs: Array, bulk: int, allowed: Array, max_order: int) -> tuple[StateSpace, float]:
    """The smallest TIB system whose outputs on these inputs stay within the mean squares allowed of this system's.

    If none of `max_order` states does, the nearest. The second result is the mean share of the allowance used.
    """
    inputs, unit = delayed(inputs, bulk), np.sqrt(allowed)[:, None]
    system = StateSpace(system.a, system.b, system.c / unit, system.d / unit)
    wanted = simulated(system, inputs)
    # Balanced as they are, near-integrators would take every state for a future that the record does not cover.
    fading = 1 - 1 / inputs.shape[1]
    faded = StateSpace(fading * system.a, system.b, system.c, system.d)
    ordered = balanced_realization(schur_system(faded), max_order)[0] if system.order else system
    best, best_miss, order = system, np.inf, 0
    while True:
        a = stabilised(ordered.a[:order, :order] / fading, 1 - 1e-3 / inputs.shape[1])
        trial, miss = _relearned(StateSpace(a, ordered.b[:order], ordered.c[:, :order], ordered.d), inputs, wanted)
        if miss < best_miss:
            best, best_miss = trial, miss
        if miss <= 1 or order >= ordered.order:
            return StateSpace(best.a, best.b, best.c * unit, best.d * unit), best_miss
        order = min(order + 1 + order // 16, ordered.order)


def _relearned(system: StateSpace, inputs: Array, wanted: Array) -> tuple[StateSpace, float]:
    """The system in TIB form with the readout that is nearest on these inputs, and its mean square miss."""
    basis, system = to_tib(system)
    regressors = np.concatenate([tib_states(basis.sections, basis.order, inputs), inputs])
    readout = np.hstack([system.c, system.d])
    miss = wanted - readout @ regressors
    change = ridge_solve(regressors @ regressors.T, regressors @ miss.T, 1e-4 * inputs.shape[1]).T
    c, d = np.hsplit(readout + change, [basis.order])
    return StateSpace(basis.a, basis.b, c, d), float(np.mean((miss - change @ regressors) ** 2))


def merged(
    mixtures: list[list[tuple[float, Candidate]]], inputs: Array, noise: Array, rows: Array, max_order: int
) -> tuple[StateSpace, int, Array]:
    """One system, its delay, and its mean square distance from the mixtures: no more than the record leaves in doubt.

    If the order allowed is too low for that, the best candidates alone may come through the reduction better.
    """
    leaders = [own[0][1] for own in mixtures]
    allowed = noise * np.minimum(np.array([2 * len(leader.weights) for leader in leaders]) / rows, 0.04) + EXACT
    latest = max(max(candidate.structure.delays) for own in mixtures for _, candidate in own) + 1
    results = []
    for chosen in (mixtures, [[(1.0, leader)] for leader in leaders]):
        system, bulk = _joined(chosen)
        system, dead = _without_dead_time(system, allowed, latest - bulk)
        system, miss = _reduced(system, inputs, bulk + dead, allowed, max_order)
        results.append((system, bulk + dead, miss))
        if miss <= 1:
            break
    system, delay, miss = min(results, key=lambda result: result[2])
    return system, delay, miss * allowed
