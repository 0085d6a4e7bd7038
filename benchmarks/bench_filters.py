"""The nodes `cascade_filter` and `lattice_filter` beside `scipy.signal.sosfilt` and pedalboard's chain of biquads.

The filter is an equaliser of 32 peaks, so of order 64. Our side is the node's `process`, with its checks and its copy.
"""

from collections.abc import Callable, Iterator
from typing import Any

import numpy as np
import pedalboard
from harness import Row, best_seconds, race, require
from scipy import signal

from streamflow.stages.contract import Context, Format
from streamflow.stages.filters.cascade_filter import CascadeFilter
from streamflow.stages.filters.lattice_filter import LatticeFilter
from streamflow.stages.jobs import Jobs

RATE, BLOCK, BLOCKS, Q = 48_000, 256, 1000, 2.0
KINDS = {"cascade": CascadeFilter, "lattice": LatticeFilter}


def peaks(count: int) -> list[tuple[float, float]]:
    """Centre in Hz and gain in dB."""
    return list(zip(np.geomspace(100, 16_000, count), np.random.default_rng(0).uniform(-3, 3, count), strict=True))


def sections(count: int) -> np.ndarray:
    rows = []
    for centre, gain_db in peaks(count):
        height, omega = 10 ** (gain_db / 40), 2 * np.pi * centre / RATE
        width = np.sin(omega) / (2 * Q)
        b, a = ([1 + each, -2 * np.cos(omega), 1 - each] for each in (width * height, width / height))
        rows.append(np.r_[b, a] / a[0])
    return np.array(rows)


def node(kind: str, sos: np.ndarray, channels: int = 1) -> Callable[[np.ndarray], np.ndarray]:
    stage = KINDS[kind](KINDS[kind].Params.model_validate({"in": "x", "sos": sos.tolist()}))
    stage.plan([Format(RATE, channels)])
    stage.prepare(Context(kind, BLOCK, Jobs()))
    return stage.process


def blockwise(process: Callable[[np.ndarray], Any], x: np.ndarray) -> Callable[[], list[np.ndarray]]:
    blocks = np.split(x, len(x) // BLOCK)
    return lambda: [process(block) for block in blocks]


def sosfilt_with_state(sos: np.ndarray) -> Callable[[np.ndarray], np.ndarray]:
    state = np.zeros((len(sos), 2))

    def process(block: np.ndarray) -> np.ndarray:
        nonlocal state
        out, state = signal.sosfilt(sos, block, zi=state)
        return out

    return process


def agree(ours: Any, theirs: Any, tolerance: float, what: str) -> None:
    require(np.linalg.norm(np.ravel(ours) - np.ravel(theirs)) < tolerance * np.linalg.norm(ours), f"{what} differs")


def in_blocks(kind: str, sos: np.ndarray, x: np.ndarray) -> Iterator[Row]:
    board = pedalboard.Pedalboard([pedalboard.PeakFilter(centre, gain_db, Q) for centre, gain_db in peaks(len(sos))])
    ours, scipy_side = blockwise(node(kind, sos), x), blockwise(sosfilt_with_state(sos), x[:, 0])
    board_side = blockwise(lambda block: board(block, RATE, BLOCK, reset=False), x[:, 0].astype(np.float32))
    first = ours()
    agree(first, scipy_side(), 1e-10, f"the {kind}")
    agree(first, board_side(), 1e-2, f"pedalboard, in 32 bits, against the {kind}")
    work = f"{kind}, order 64, 256-frame blocks"
    yield race(work, ours, "sosfilt with state", scipy_side, 5, 12)
    yield race(work, ours, "pedalboard IIR chain", board_side, 1, 3)


def after_an_impulse(kind: str, sos: np.ndarray, x: np.ndarray) -> Row:
    quiet = node(kind, sos)
    tail = quiet(signal.unit_impulse(1 << 20)[:, None])
    require(np.abs(tail[-BLOCK:]).max() < 1e-290, "the response has not decayed to where subnormals begin")
    silence, noise = best_seconds(blockwise(quiet, 0 * x), blockwise(node(kind, sos), x))
    work = f"{kind}: time on silence after an impulse, over time on noise"
    return Row(work, silence / noise, must=1.2, goal=1.05, lower_is_better=True)


def at_once(sos: np.ndarray, x: np.ndarray, work: str, must: float, goal: float) -> Row:
    process, by_channel = node("cascade", sos, x.shape[1]), np.ascontiguousarray(x.T)  # each in its own best layout
    agree(process(x).T, signal.sosfilt(sos, by_channel), 1e-10, work)
    return race(
        f"cascade, order 64, {work}", lambda: process(x), "sosfilt", lambda: signal.sosfilt(sos, by_channel), must, goal
    )


def growth(kind: str, x: np.ndarray) -> Iterator[Row]:
    def whole(count: int, channels: int, frames: int) -> Callable[[], object]:
        process, block = node(kind, sections(count), channels), np.tile(x[:frames], channels)
        return lambda: process(block)

    frames = len(x) // 10
    sizes = (32, 1, frames), (32, 1, 10 * frames), (320, 1, frames), (32, 10, frames)
    base, *larger = best_seconds(*(whole(*size) for size in sizes))
    for what, seconds in zip(("length", "order", "channels"), larger, strict=True):
        yield Row(f"{kind}: time at ten times the {what}", seconds / base, lower_is_better=True)


def rows() -> Iterator[Row]:
    rng, sos = np.random.default_rng(1), sections(32)
    x = rng.standard_normal((BLOCK * BLOCKS, 1))
    for kind in KINDS:
        yield from in_blocks(kind, sos, x)
    yield at_once(sos, rng.standard_normal((1 << 20, 1)), "one long signal", 1.5, 3)
    yield at_once(sos, rng.standard_normal((1 << 17, 8)), "8 channels", 3, 6)
    for kind in KINDS:
        yield after_an_impulse(kind, sos, x)
        yield from growth(kind, x)
