"""Run the benchmarks: `python benchmarks/run.py [NAME ...] [--json FILE]`. Exits 1 if a figure misses its floor."""

import argparse
import dataclasses
import importlib
import json
import os
from concurrent.futures import ProcessPoolExecutor
from multiprocessing import get_context
from pathlib import Path


def measure(name: str) -> list[dict[str, object]]:
    rows = []
    for row in importlib.import_module(f"bench_{name}").rows():
        verdict = "SHORT" if not row.reaches(row.must) else "goal" if row.goal and row.reaches(row.goal) else "ok"
        bars = ", ".join(f"{what} {bar:g}" for what, bar in (("must", row.must), ("goal", row.goal)) if bar)
        against = f" against {row.peer}" if row.peer else ""
        print(f"  {verdict if bars else '':5} {row.value:9.4g} {row.unit:4} {row.work}{against}", end="")
        print(f" ({bars})" if bars else "", flush=True)
        rows.append({"benchmark": name, "holds": bool(row.reaches(row.must)), **dataclasses.asdict(row)})
    return rows


def main() -> int:
    known = sorted(path.stem.removeprefix("bench_") for path in Path(__file__).parent.glob("bench_*.py"))
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("names", nargs="*", metavar="NAME", help=f"any of: {', '.join(known)}")
    parser.add_argument("--json", type=Path, help="also write the rows to this file")
    options = parser.parse_args()
    for name in set(options.names) - set(known):
        parser.error(f"there is no benchmark '{name}'; choose from: {', '.join(known)}")
    for variable in ("OPENBLAS_NUM_THREADS", "OMP_NUM_THREADS", "MKL_NUM_THREADS", "NUMBA_NUM_THREADS"):
        os.environ[variable] = "1"  # before anything loads a BLAS
    rows = []
    for name in options.names or known:
        print(f"\n{name}", flush=True)
        with ProcessPoolExecutor(1, get_context("spawn")) as own:  # so that no figure depends on what ran before
            rows += own.submit(measure, name).result()
    if options.json:
        options.json.parent.mkdir(parents=True, exist_ok=True)
        options.json.write_text(json.dumps(rows, indent=2, default=float))
    return int(not all(row["holds"] for row in rows))


if __name__ == "__main__":
    raise SystemExit(main())
