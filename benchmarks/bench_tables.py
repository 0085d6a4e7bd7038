"""The memory and time that a long table takes. `python benchmarks/bench_tables.py 10000000` measures one size."""

import subprocess
import sys
import tempfile
from collections.abc import Iterator
from datetime import datetime, timedelta
from pathlib import Path

from harness import Row

_SERIES = 10
_READING = """
import resource, sys, time, warnings
from pathlib import Path
from streamflow.stages.sources_and_sinks.table_in import TableIn, TableInParams
warnings.simplefilter("ignore")
began, frames, stage = time.process_time(), 0, TableIn(TableInParams(path=Path(sys.argv[1])))
stage.plan([])
stage.prepare(None)
while (block := stage.read(1024)) is not None:
    frames += len(block)
print(frames, time.process_time() - began, resource.getrusage(resource.RUSAGE_SELF).ru_maxrss / 1024)
"""


def cost(count: int) -> tuple[float, float]:
    """Processor seconds and peak MB to read this many rows: ten series of one row a reading, newest first."""
    with tempfile.TemporaryDirectory() as folder:
        path = Path(folder, "long.csv")
        with path.open("w") as file:
            file.write("entity_id,state,last_changed\n")
            for k in range(count // _SERIES, 0, -1):
                stamp = (datetime(2025, 1, 1) + timedelta(seconds=10 * k)).isoformat()
                file.writelines(f"sensor.room_{n},{k * (n + 7) % 997 / 10},{stamp}.000Z\n" for n in range(_SERIES))
        frames, seconds, peak_mb = map(float, subprocess.check_output([sys.executable, "-c", _READING, path]).split())
    if frames != count:
        raise SystemExit(f"{frames:.0f} frames came of {count} rows")
    return seconds, peak_mb


def rows() -> Iterator[Row]:
    (_, small_mb), (seconds, large_mb) = cost(300_000), cost(900_000)
    yield Row("a long table of 900,000 rows, peak memory", large_mb, "MB")
    yield Row("a long table, peak memory at 300,000 rows over that at 900,000", small_mb / large_mb, "x", must=0.9)
    yield Row("a long table, rows a second", 900_000 / seconds, "/s")


if __name__ == "__main__":
    print("{:.0f} s of processor time, {:.0f} MB at the peak".format(*cost(int(sys.argv[1]))))
