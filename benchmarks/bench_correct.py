"""The whole of `streamflow correct --channel`, beside pyroomacoustics' `BlockRLS(64)` alone.

Three minutes of mono music go through a loudspeaker with noise 50 dB down. Our side is the command's own graph, from
reading the file to the closing figures: inverse, limiter, simulated channel, identifier, refreshes and designs. The
peer only identifies 64 taps, on two seconds of white noise, as it can diverge on music. The ratio is of time a sample.
The signal path is the same run less its jobs (refreshes and designs), its start and its closing figures.

Memory is the peak resident size of a new process that runs the command and writes what is heard.
"""

import time
from collections.abc import Iterator
from typing import Any
from unittest import mock

from harness import Row, best_seconds, peak_memory_mb, require
from workloads import RATE, SCRATCH, block_rls, heard, loudspeaker, music, wav, white

from streamflow.graphs.correction import correct_graph
from streamflow.runtime.graph import Graph
from streamflow.stages import jobs

SECONDS, PEER_FRAMES, SNR_DB = 180, 2 * RATE, 50


def path_and_jobs_seconds(graph: Graph) -> tuple[float, float]:
    attempt, spent, marks = jobs.attempt, [], []

    def timed(*work: Any) -> Any:
        began = time.perf_counter()
        outcome = attempt(*work)
        spent.append(time.perf_counter() - began)
        return outcome

    with mock.patch.object(jobs, "attempt", timed), graph.start() as run:
        run.observe(lambda _: marks.append(time.perf_counter() - sum(spent)))
        run.complete()
    return marks[-2] - marks[0], sum(spent)  # the last pass flushes


def speed() -> Iterator[Row]:
    song, speaker = wav("song", music(SECONDS)), wav("speaker", loudspeaker())
    graph, u = correct_graph(song, {"path": speaker, "snr_db": SNR_DB}, {}), white(PEER_FRAMES)
    y, nodes = heard(u, white(64, seed=1), SNR_DB), graph.run().summary["nodes"]
    require(nodes["result"]["error_after_db"] < nodes["result"]["error_before_db"] - 6, "nothing was corrected")
    own, other = best_seconds(graph.run, lambda: block_rls(u, y), rounds=3)
    own, other = 1e9 * own / (SECONDS * RATE), 1e9 * other / PEER_FRAMES
    detail = {"ours_ns": own, "peer_ns": other, "structure": nodes["learn"]["structure"], **nodes["result"]}
    yield Row("the whole correct loop, 3 minutes", other / own, "x", "BlockRLS(64) alone", 10, 30, detail=detail)
    path, work = min(path_and_jobs_seconds(graph) for _ in range(2))
    yield Row("its signal path, a sample", 1e9 * path / (SECONDS * RATE), "ns", lower_is_better=True)
    yield Row("its refreshes and designs, a sample", 1e9 * work / (SECONDS * RATE), "ns", lower_is_better=True)


def memory() -> Row:
    peaks = []
    for minutes in (1, 10):
        song, speaker = wav("song", music(60 * minutes)), wav("speaker", loudspeaker())
        words = ["correct", song, "--channel", speaker, "--snr-db", SNR_DB, "--heard", SCRATCH / "heard.wav"]
        code = f"import sys\nfrom streamflow.cli import main\nsys.argv[1:] = {list(map(str, words))}\nsys.exit(main())"
        peaks.append(peak_memory_mb(code))
    work = "peak memory of correct, 10 minutes over 1 minute"
    return Row(work, peaks[1] / peaks[0], must=1.1, lower_is_better=True, detail={"peaks_mb": peaks})


def rows() -> Iterator[Row]:
    yield from speed()
    yield memory()
