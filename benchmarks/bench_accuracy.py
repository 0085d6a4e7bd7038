"""Accuracy at equal cost: `tib_identifier` as it comes, beside FIR filters adapted by NLMS and by RLS.

20 s of each piece of music go through each response, with noise 50 dB down. Our cost is the time of the whole node,
refreshes included. The peers are the textbook loops, compiled as our kernels are, since those of the libraries would
afford hardly a tap. Each gets the most taps that it can run in our time, up to the response's length. They are told the
bulk delay, and each figure is the best that any of their settings gives; we find delay and size ourselves.

The modelling error is that of the last model's frequency response, from 100 Hz to 10 kHz. A filter has converged once
its error before learning, less the noise, stays 20 dB under the output in every half second: 0 means within the first,
and 20 never. NLMS can do so with a wrong model, by following the notes; an inverse needs the model. Without
STREAMFLOW_DATA, the music, a loudspeaker and a room are made up.
"""

from collections import defaultdict
from collections.abc import Callable, Iterator
from functools import partial

import numba
import numpy as np
from harness import Row, best_seconds
from scipy import signal
from workloads import RATE, db, heard, identifier, in_blocks, median_and_worst, pairings, responses, timed, white

from streamflow.graphs.audio import FILE_BLOCK

SECONDS, SNR_DB, CONVERGED_DB, BAND_HZ, STRETCH = 20, 50, -20, (100, 10_000), RATE // 2
Outcome = tuple[np.ndarray, np.ndarray]  # the errors before learning, and the last taps


@numba.njit(fastmath=True)
def nlms(u: np.ndarray, y: np.ndarray, taps: int, step: float) -> Outcome:
    past, w, errors = np.concatenate((np.zeros(taps), u)), np.zeros(taps), np.empty(len(y))
    energy = 1e-2 * taps * np.mean(u * u)  # keeps the steps small in a pause
    for t in range(len(y)):
        x, predicted = past[t + 1 : t + 1 + taps], 0.0
        energy += u[t] ** 2 - past[t] ** 2
        for k in range(taps):
            predicted += w[k] * x[k]
        errors[t] = y[t] - predicted
        gain = step * errors[t] / energy
        for k in range(taps):
            w[k] += gain * x[k]
    return errors, w[::-1]


@numba.njit(fastmath={"reassoc"})
def rls(u: np.ndarray, y: np.ndarray, taps: int, memory: float) -> Outcome:
    past, w, errors = np.concatenate((np.zeros(taps), u)), np.zeros(taps), np.empty(len(y))
    p, px, forget = np.eye(taps) / np.mean(u * u), np.empty(taps), np.exp(-1 / memory)
    for t in range(len(y)):
        x, predicted, spread = past[t + 1 : t + 1 + taps], 0.0, forget
        for i in range(taps):
            made = 0.0
            for j in range(taps):
                made += p[i, j] * x[j]
            px[i], predicted, spread = made, predicted + w[i] * x[i], spread + made * x[i]
        errors[t], root, growth = y[t] - predicted, spread**-0.5, 1 / forget
        for i in range(taps):
            px[i] *= root
            w[i] += px[i] * root * errors[t]
        for i in range(taps):
            left = px[i]
            for j in range(taps):
                p[i, j] = (p[i, j] - left * px[j]) * growth
    return errors, w[::-1]


PEERS = {"NLMS": (nlms, (0.1, 0.5, 1.0)), "RLS": (rls, (1.0 * RATE, 10.0 * RATE))}


def ours(u: np.ndarray, y: np.ndarray) -> Outcome:
    stage = identifier()
    errors = np.concatenate(in_blocks(stage, u, y, block=FILE_BLOCK)()).ravel()
    stage.flush()
    return errors, np.pad(stage.latest.taps().ravel(), (stage.latest.delay, 0))


def affordable(peer: Callable[..., Outcome], setting: float, u: np.ndarray, seconds: float, most: int) -> int:
    """The most taps, in eights, that the peer runs in this time, judged on noise a fortieth as long as the signal."""
    low, high, part = 1, min(-(-most // 8), 4096 if peer is nlms else 32), white(len(u) // 40)
    while low < high:
        middle = (low + high + 1) // 2
        fits = 40 * best_seconds(partial(peer, part, part, 8 * middle, setting), rounds=2)[0] <= seconds
        low, high = (middle, high) if fits else (low, middle - 1)
    return 8 * low


def scores(outcome: Outcome, response: np.ndarray, clean: np.ndarray, y: np.ndarray) -> tuple[float, float]:
    """The modelling error in dB, and the seconds to converge."""
    (errors, taps), size = outcome, 1 << 18
    band = slice(*(hz * size // RATE for hz in BAND_HZ))
    true, found = (np.fft.rfft(h, size)[band] for h in (response, taps))
    stretches = zip((errors - y + clean).reshape(-1, STRETCH), clean.reshape(-1, STRETCH), strict=True)
    wrong = [k + 1 for k, stretch in enumerate(stretches) if not db(*stretch) < CONVERGED_DB]
    return db(np.abs(found - true), np.abs(true)), max(wrong, default=0) * STRETCH / RATE


def compare(response: np.ndarray, u: np.ndarray) -> dict[str, tuple[float, float]]:
    """The `scores` of each side."""
    clean, y = signal.oaconvolve(u, response)[: len(u)], heard(u, response, SNR_DB)
    outcome, seconds = timed(partial(ours, u, y))
    figures = {"ours": scores(outcome, response, clean, y)}
    delay = int(np.searchsorted(np.cumsum(response**2), 1e-5 * np.sum(response**2)))
    late = np.pad(u, (delay, 0))[: len(u)]
    for label, (peer, settings) in PEERS.items():
        taps = affordable(peer, settings[0], u, seconds, len(response) - delay)
        outcomes = (peer(late, y, taps, setting) for setting in settings)
        each = [scores((errors, np.pad(w, (delay, 0))), response, clean, y) for errors, w in outcomes]
        figures[label] = tuple(np.nan_to_num(each, nan=np.inf).min(axis=0))  # NaN where it has diverged
    return figures


def rows() -> Iterator[Row]:
    figures: dict[str, dict[str, tuple[float, float]]] = defaultdict(dict)
    for case, response, u in pairings(responses(), SECONDS):
        response = response * 0.5 / np.abs(signal.oaconvolve(u, response)).max()  # inside full scale, as a recording is
        if not figures:
            ours(u, heard(u, response, SNR_DB))  # compiles
        for side, both in compare(response, u).items():
            figures[side][case] = both
    for k, (what, unit) in enumerate((("modelling error", "dB"), ("time to converge", "s"))):
        for side, cases in figures.items():
            yield from median_and_worst(f"{what}, {side}", {case: cases[case][k] for case in cases}, True, unit=unit)
