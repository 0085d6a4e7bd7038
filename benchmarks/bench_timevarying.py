"""Solving a time-varying system: against dense and banded LAPACK and celerite2, and how the cost grows with the length.

Each solve includes the factorization. The systems change at every step and have a causal and an anticausal part, since
a triangular one needs substitution only.

The growth in time is measured twice. Repeated in one process, the short solve reuses its memory, while the long one
gets new pages from the system every time. As the first large solve of a new process, both get new pages.
"""

import subprocess
import sys
from collections.abc import Iterator
from pathlib import Path

import celerite2
import numpy as np
from harness import Row, best_seconds, peak_memory_mb, race, require
from scipy import linalg

from streamflow.arrays import Array
from streamflow.timevarying import TimeVaryingSystem, cholesky, from_banded, log_determinant, solve

IMPORT = f"import sys; sys.path.insert(0, {str(Path(__file__).parent)!r}); from bench_timevarying import *"


def problem(steps: int, states_each_way: int, pivoting: bool = False) -> tuple[TimeVaryingSystem, Array]:
    """With `pivoting` the first entry is zero, which rules out elimination and leaves the orthogonal factorization."""
    rng, n = np.random.default_rng(0), states_each_way

    def part(anticausal: bool) -> TimeVaryingSystem:
        a, b, c = (0.8 / np.sqrt(n) * rng.standard_normal((steps, *shape)) for shape in ((n, n), (n, 1), (1, n)))
        d = rng.uniform(1, 2, (steps, 1, 1))
        d[0] *= not pivoting
        return TimeVaryingSystem(a, b, c, d, anticausal=anticausal)

    return part(False) + part(True), rng.standard_normal(steps)


def agree(ours: Array, theirs: Array) -> bool:
    return bool(np.linalg.norm(ours - theirs) <= 1e-8 * np.linalg.norm(theirs))


def against_dense(states_each_way: int, pivoting: bool = False) -> Row:
    system, measured = problem(4096, states_each_way, pivoting)
    dense = np.asfortranarray(system.to_dense())
    require(agree(solve(system, measured), np.linalg.solve(dense, measured)), "the dense solution differs")
    work = f"solve, length 4096, {2 * states_each_way} states ({states_each_way} each way)"
    work += ", by QR" if pivoting else ", by elimination"
    return race(
        work, lambda: solve(system, measured), "dense LAPACK", lambda: np.linalg.solve(dense, measured), 30, 100
    )


def against_banded() -> Row:
    rng = np.random.default_rng(0)
    bands, measured = rng.standard_normal((9, 100_000)), rng.standard_normal(100_000)
    bands[4] += 6

    def ours() -> Array:
        return solve(from_banded((4, 4), bands), measured)

    def theirs() -> Array:
        return linalg.solve_banded((4, 4), bands, measured)

    require(agree(ours(), theirs()), "the banded solution differs")
    return race("banded solve, length 10^5, 4 bands each way", ours, "scipy.linalg.solve_banded", theirs)


def positive_against_banded(width: int) -> Row:
    """Both sides start from the bands."""
    rng, steps = np.random.default_rng(0), 100_000
    below = rng.uniform(-1, 1, (width, steps))
    above = [np.roll(band, distance) for distance, band in enumerate(below, 1)]
    bands, measured = np.vstack([*above[::-1], np.full(steps, 2.0 * width), below]), rng.standard_normal(steps)

    def ours() -> Array:
        return solve(from_banded((width, width), bands), measured)

    def theirs() -> Array:
        return linalg.solve_banded((width, width), bands, measured)

    require(agree(ours(), theirs()), "the banded solution differs")
    work = f"symmetric positive banded solve, length 10^5, {width} band(s) each way"
    return race(work, ours, "scipy.linalg.solve_banded", theirs, 0.3, 1, rounds=15)


def positive_against_celerite(states: int) -> Iterator[Row]:
    """A sum of exponential kernels at uneven times."""
    rng, steps = np.random.default_rng(0), 100_000
    times, measured = np.cumsum(rng.exponential(0.1, steps)), rng.standard_normal(steps)
    rates, noise = np.geomspace(0.1, 3, states), 0.1
    process = celerite2.GaussianProcess(celerite2.terms.TermSum(*(celerite2.terms.RealTerm(a=1, c=c) for c in rates)))

    def covariance() -> TimeVaryingSystem:
        decay = np.exp(-np.outer(np.diff(times, append=np.inf), rates))[:, :, None]
        half_diagonal = np.full((steps, 1, 1), (states + noise) / 2)
        half = TimeVaryingSystem(decay * np.eye(states), decay, np.ones((steps, 1, states)), half_diagonal)
        return half + half.T

    def theirs() -> Array:
        process.compute(times, diag=noise, check_sorted=False)
        return np.asarray(process.apply_inverse(measured))

    system = covariance()
    require(agree(solve(system, measured), theirs()), "celerite2's solution differs")
    require(np.isclose(2 * log_determinant(cholesky(system)), process._log_det), "celerite2's determinant differs")
    work = f"symmetric positive solve, length 10^5, {states} states each way"
    yield race(work, lambda: solve(system, measured), "celerite2", theirs, 0.3, 1, rounds=15)
    work = "the same from the times, with the system built in NumPy"
    yield race(work, lambda: solve(covariance(), measured), "celerite2", theirs, rounds=15)


def growth_in_time() -> Row:
    short, long = problem(10**5, 4), problem(10**6, 4)
    require(agree(long[0] @ solve(*long), long[1]), "the solution at length 10^6 is wrong")
    seconds = best_seconds(lambda: solve(*short), lambda: solve(*long), rounds=3)
    detail: dict[str, object] = {"short_s": seconds[0], "long_s": seconds[1]}
    work = "time at length 10^6 over that at 10^5, 8 states"
    return Row(work, seconds[1] / seconds[0], must=12, lower_is_better=True, detail=detail)


def first_solve_seconds(steps: int) -> float:
    code = f"{IMPORT}; solve(*problem(4096, 4)); given = problem({steps}, 4)"
    code += "; print(*best_seconds(lambda: solve(*given), rounds=1))"
    return float(subprocess.check_output([sys.executable, "-c", code]))


def growth_in_time_of_a_first_solve() -> Row:
    short, long = np.min([[first_solve_seconds(steps) for steps in (10**5, 10**6)] for _ in range(3)], axis=0)
    work = "the same, each in a new process"
    return Row(work, long / short, must=12, lower_is_better=True, detail={"short_s": short, "long_s": long})


def growth_in_memory() -> Row:
    idle, short, long = (peak_memory_mb(f"{IMPORT}; solve(*problem({steps}, 4))") for steps in (4096, 10**5, 10**6))
    detail: dict[str, object] = {"short_mb": short - idle, "long_mb": long - idle}
    work = "memory at length 10^6 over that at 10^5, 8 states"
    return Row(work, (long - idle) / (short - idle), must=12, lower_is_better=True, detail=detail)


def rows() -> Iterator[Row]:
    yield against_dense(4)
    yield against_dense(4, pivoting=True)
    yield against_dense(8, pivoting=True)
    yield against_banded()
    for states in (2, 4):
        yield positive_against_banded(states)
        yield from positive_against_celerite(states)
    yield growth_in_time()
    yield growth_in_time_of_a_first_solve()
    yield growth_in_memory()
