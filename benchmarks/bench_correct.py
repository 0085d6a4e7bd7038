"""The whole of `streamflow correct --channel`, beside pyroomacoustics' `BlockRLS(64)` alone.

Three minutes of each piece of music go through each measured response, with noise 50 dB down. Our side is the command's
own graph, from reading the file to the closing figures: inverse, limiter, simulated channel, identifier, refreshes and
designs. The peer only identifies 64 taps, on a second of white noise before and after each case, as it can diverge on
music. The ratio is of processor time a sample. The signal path is the run less its jobs (refreshes, trials and
designs). A model's length is its taps against the response's; a TIB model counts two taps a state.

Memory is the peak resident size of a new process that runs the command and writes what is heard.
"""

import warnings
from collections import defaultdict
from collections.abc import Iterator
from typing import Any
from unittest import mock

import numpy as np
from harness import Row, peak_memory_mb, require
from workloads import (
    RATE,
    SCRATCH,
    block_rls,
    heard,
    loudspeaker,
    median_and_worst,
    music,
    pairings,
    responses,
    timed,
    wav,
    white,
)

from streamflow.graphs.correction import correct_graph
from streamflow.stages import jobs

SECONDS, SNR_DB, TRUSTED_DB = 180, 50, -10


def corrected(song: np.ndarray, response: np.ndarray) -> tuple[dict[str, Any], float, float]:
    """The nodes' summaries, and the processor time of the whole run and of its jobs."""
    graph = correct_graph(wav("song", song), {"path": wav("speaker", response), "snr_db": SNR_DB}, {})
    attempt, spent = jobs.attempt, []

    def timed_attempt(*work: Any) -> Any:
        outcome, seconds = timed(lambda: attempt(*work))
        spent.append(seconds)
        return outcome

    with mock.patch.object(jobs, "attempt", timed_attempt), warnings.catch_warnings(action="ignore"):
        result, seconds = timed(graph.run)
    return result.summary["nodes"], seconds, sum(spent)


def peer_ns() -> float:
    u = white(RATE)
    y = heard(u, white(64, seed=1), SNR_DB)
    return 1e9 * timed(lambda: block_rls(u, y))[1] / RATE


def speed() -> Iterator[Row]:
    corrected(music(5), loudspeaker())  # compiles
    figures: dict[str, dict[str, float]] = defaultdict(dict)
    for case, response, song in pairings(responses(), SECONDS):
        before = peer_ns()
        nodes, whole, in_jobs = corrected(song, response)
        learn, result = nodes["learn"], nodes["result"]
        require(learn["error_db"] < TRUSTED_DB, f"{case} was not learned: {learn}")
        figures["gain"][case] = result["error_before_db"] - result["error_after_db"]
        figures["ratio"][case] = min(before, peer_ns()) / (1e9 * whole / len(song))
        figures["path"][case], figures["jobs"][case] = 1e9 * (whole - in_jobs) / len(song), 1e9 * in_jobs / len(song)
        figures["length"][case] = (learn.get("taps") or 2 * learn["order"]) / len(response)
    require(np.median(list(figures["gain"].values())) > 6, "nothing was corrected")
    peer = "BlockRLS(64) alone"
    yield from median_and_worst("the whole correct loop, 3 minutes", figures["ratio"], peer=peer, must=10, goal=30)
    yield from median_and_worst("its signal path, a sample", figures["path"], True, unit="ns")
    yield from median_and_worst("its jobs, a sample", figures["jobs"], True, unit="ns")
    yield from median_and_worst("the fall in the error that is heard", figures["gain"], unit="dB")
    yield from median_and_worst("the model's length against the response's", figures["length"], True)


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
