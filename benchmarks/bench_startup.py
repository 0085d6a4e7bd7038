"""How long the command takes to start, each time in a new process.

`--help` and `check` are timed by the clock, best of five. The demo is timed in CPU seconds: first with an empty Numba
cache, and then with the cache that this left, when it must compile nothing. The first is timed by the clock too, as it
compiles on several cores. Tests hold the rest: that `--help` and `check` load neither Numba nor SciPy, and that a read-
only install keeps its kernels too.
"""

import os
import resource
import subprocess
import sys
import tempfile
import time
from collections.abc import Iterator
from pathlib import Path

from harness import Row, best_seconds, require

from streamflow.io.children import usable_cores

GRAPH = Path(__file__).parents[1] / "configs" / "identify_reduce_invert_lattice.yaml"


def command(*words: str, folder: str | None = None) -> tuple[float, str]:
    """Its CPU seconds, and what it printed."""
    before = resource.getrusage(resource.RUSAGE_CHILDREN)
    cache = {"NUMBA_CACHE_DIR": f"{folder}/cache", "NUMBA_DEBUG_CACHE": "1"} if folder else {}
    line = [sys.executable, "-m", "streamflow", *words]
    done = subprocess.run(line, capture_output=True, text=True, check=False, cwd=folder, env=os.environ | cache)
    require(done.returncode == 0, done.stderr[-2000:])
    after = resource.getrusage(resource.RUSAGE_CHILDREN)
    return after.ru_utime + after.ru_stime - before.ru_utime - before.ru_stime, done.stdout


def rows() -> Iterator[Row]:
    times = best_seconds(lambda: command("--help"), lambda: command("check", str(GRAPH)))
    for work, seconds in zip(("streamflow --help", "streamflow check"), times, strict=True):
        yield Row(work, seconds, "s", lower_is_better=True)
    with tempfile.TemporaryDirectory() as folder:
        began = time.perf_counter()
        cold, first = command("demo", folder=folder)
        waited = time.perf_counter() - began
        warm, second = command("demo", folder=folder)
    require("data saved" in first, "Numba does not report what it compiles")
    yield Row("streamflow demo from an empty cache, CPU", cold, "s", must=40, lower_is_better=True)
    yield Row(f"the same by the clock, on {usable_cores()} cores", waited, "s", lower_is_better=True)
    yield Row("streamflow demo again, CPU", warm, "s", lower_is_better=True)
    yield Row("kernels compiled by the second demo", second.count("data saved"), "", must=0, lower_is_better=True)
