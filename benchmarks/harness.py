"""Timing beside a peer, on one thread.

A benchmark is a module `bench_NAME.py` with a function `rows()` that yields `Row`s.
`python benchmarks/run.py [NAME ...]` runs them.
"""

import subprocess
import sys
import time
from collections.abc import Callable
from dataclasses import dataclass, field


@dataclass
class Row:
    """One figure. `must` and `goal` are floors, or ceilings if `lower_is_better`."""

    work: str
    value: float
    unit: str = "x"
    peer: str = ""
    must: float | None = None
    goal: float | None = None
    lower_is_better: bool = False
    detail: dict[str, object] = field(default_factory=dict)

    def reaches(self, bar: float | None) -> bool:
        return bar is None or (self.value <= bar if self.lower_is_better else self.value >= bar)


def best_seconds(*contenders: Callable[[], object], rounds: int = 5) -> list[float]:
    """The shortest time of each. They take turns, so that a busy spell hits them alike."""
    best = [float("inf")] * len(contenders)
    for _ in range(rounds):
        for k, contender in enumerate(contenders):
            began = time.perf_counter()
            contender()
            best[k] = min(best[k], time.perf_counter() - began)
    return best


def race(
    work: str,
    ours: Callable[[], object],
    peer: str,
    theirs: Callable[[], object],
    must: float | None = None,
    goal: float | None = None,
    rounds: int = 5,
) -> Row:
    """How many times faster `ours` is. Call both once before, to compile and to check that they agree."""
    own, other = best_seconds(ours, theirs, rounds=rounds)
    return Row(work, other / own, "x", peer, must, goal, detail={"ours_s": own, "peer_s": other})


def require(condition: object, what: str) -> None:
    """A ratio means nothing if the two sides computed different things."""
    if not condition:
        raise SystemExit(f"benchmark invalid: {what}")


def peak_memory_mb(code: str) -> float:
    """The peak resident memory of a fresh Python process that runs `code`. Linux only."""
    report = "print(next(line.split()[1] for line in open('/proc/self/status') if line.startswith('VmHWM')))"
    script = f"import atexit\natexit.register(lambda: {report})\n{code}"
    done = subprocess.run([sys.executable, "-c", script], capture_output=True, text=True, check=False)
    require(done.returncode == 0, done.stderr[-2000:])
    return int(done.stdout.split()[-1]) / 1024
