"""The node `tib_identifier` beside recursive least squares and a frequency-domain LMS filter.

Our side is the node's `process` with refresh off, and includes its gate, its residual, its solves and the models that
it publishes. Ratios are of time a sample on white noise; the slow peers get a shorter stretch of the same signal.

Least squares: with every pole at zero our basis is an FIR, and all three sides must find the same 64 taps. The timed
run has 64 states with poles spread over the band, which the peers cannot do. All sides minimise the same weighted
error, but they renew the solution at different paces: padasip every sample, BlockRLS every 64, and we every 16384 once
six seconds are in the sums (every 4096 at first). Ours is timed in the 8192-frame blocks that the commands use on
files, and in 256-frame blocks.

At an equal pace, both renew the solution every 64 frames, or every 256, and must find the same taps in 64 bits. Our
pace follows from the memory, which is 8 times that. BlockRLS solves a system as large as its pace, so 16384 is out of
reach.

NLMS is timed beside our own least squares, whose solves grow with the cube of the order, and whose sums grow with its
square once there are two inputs.

Long FIR: the two sides are different algorithms, so both must only have learned the channel to -30 dB. adafilt moves
every 256 frames and needs whole blocks; we move every 1024, with a Kalman gain, and predict each frame as it comes.

Rooms: the first minute of each piece of music goes through each measured room, cut or padded to 16,384 taps, with noise
40 dB down. Both sides take 1024-frame blocks, in processor time. SpeexDSP is told the length. We run with all defaults,
refreshes included, and again with the length and the delay given. The error is what is left of the echo, without the
noise, in the second half; ours must be the smaller.
"""

from collections import defaultdict
from collections.abc import Callable, Iterator

import numpy as np
import padasip
from adafilt import FastBlockLMSFilter
from harness import Row, best_seconds, require
from peers import speex_residual
from scipy import signal
from workloads import (
    BLOCK,
    RATE,
    block_rls,
    db,
    heard,
    identifier,
    in_blocks,
    median_and_worst,
    pairings,
    responses,
    timed,
    white,
)

from streamflow.graphs.audio import FILE_BLOCK
from streamflow.lti import synthetic

FORGET, FRAMES, TAPS = 0.9999, 1 << 19, 4096
ROOM_TAPS, ROOM_BLOCK, ROOM_S, ROOM_SNR_DB, ROOM_ROUNDS = 16384, 1024, 60, 40, 3
MEMORY_S = -1 / np.log(FORGET) / RATE


def padasip_rls(u: np.ndarray, y: np.ndarray) -> Callable[[], np.ndarray]:
    rows = np.ascontiguousarray(np.lib.stride_tricks.sliding_window_view(np.pad(u, (63, 0)), 64)[:, ::-1])

    def run() -> np.ndarray:
        peer = padasip.filters.FilterRLS(64, mu=FORGET, eps=1e-2, w="zeros")
        peer.run(y, rows)
        return peer.w

    return run


def least_squares() -> Iterator[Row]:
    u = white(FRAMES)
    y, short = heard(u, white(64, seed=1), 20), 8192
    as_fir = identifier(poles=[0] * 63, refresh_s=0, regularisation=0, memory_s=MEMORY_S)
    in_blocks(as_fir, u[:short], y[:short])()
    as_fir.flush()  # the last hop's model is otherwise published during the next
    taps = as_fir.latest.system.impulse_response(64).ravel()
    require(db(taps - block_rls(u[:short], y[:short], FORGET), taps) < -60, "BlockRLS finds other taps")
    require(db(taps - padasip_rls(u[:short], y[:short])(), taps) < -60, "padasip finds other taps")
    stage = identifier(order=64, refresh_s=0)
    sides = [in_blocks(stage, u, y, block=block) for block in (FILE_BLOCK, BLOCK)]
    sides += [lambda: block_rls(u[: 4 * short], y[: 4 * short]), padasip_rls(u[: short // 4], y[: short // 4])]
    *ours, pyroom, pada = np.divide(best_seconds(*sides, rounds=7), [FRAMES, FRAMES, 4 * short, short // 4])
    for own, block in zip(ours, (FILE_BLOCK, BLOCK), strict=True):
        work = f"least squares, order 64, a solve every 16384 frames, {block}-frame blocks"
        for peer, other, must, goal in (("BlockRLS(64)", pyroom, 50, 150), ("padasip RLS", pada, 500, 1500)):
            yield Row(work, other / own, "x", peer, must, goal, detail={"ours_ns": 1e9 * own, "peer_ns": 1e9 * other})


def at_equal_pace(every: int) -> Row:
    memory = 8 * every
    u = white(12 * memory)  # over many more memories, rounding makes BlockRLS diverge
    y, forget = heard(u, white(64, seed=1), 20), float(np.exp(-1 / memory))
    settings = {"refresh_s": 0, "regularisation": 0, "memory_s": memory / RATE}
    as_fir = identifier(poles=[0] * 63, **settings)
    as_fir.process(u[:, None], y[:, None])
    require(len(as_fir.outbox) == len(u) // every, f"we do not renew every {every} frames")
    taps = as_fir.latest.system.impulse_response(64).ravel()
    require(db(taps - block_rls(u, y, forget, np.float64, every), taps) < -60, "BlockRLS finds other taps")
    ours = in_blocks(
        identifier(poles=[[0.9 * np.cos(w), 0.9 * np.sin(w)] for w in np.linspace(0.05, 3, 32)], **settings), u, y
    )
    sides = ours, lambda: block_rls(u, y, forget, np.float64, every)
    own, other = np.min([[timed(side)[1] for side in sides] for _ in range(5)], axis=0) / len(u)
    work = f"least squares, order 64, a solve every {every} frames, {BLOCK}-frame blocks"
    detail: dict[str, object] = {"ours_ns": 1e9 * own, "peer_ns": 1e9 * other}
    return Row(work, other / own, "x", "BlockRLS(64) at the same pace", goal=10, detail=detail)


def rooms() -> Iterator[Row]:
    cut = {name: np.pad(h, (0, ROOM_TAPS))[:ROOM_TAPS] for name, h in responses(rooms_only=True).items()}
    sides = {"all defaults": ({}, 0.6, 1.5), "its structure given": ({"taps": ROOM_TAPS, "delay": 0}, 1.5, 3)}
    ratios, errors = defaultdict(dict), defaultdict(dict)
    in_blocks(identifier(), white(3 * RATE), heard(white(3 * RATE), synthetic.loudspeaker(RATE), 40))()  # compiles
    for case, h, u in pairings(cut, ROOM_S):
        u = u[: len(u) // ROOM_BLOCK * ROOM_BLOCK]
        h = 0.5 * h / np.abs(signal.oaconvolve(u, h)).max()  # inside full scale
        echo, y, late = signal.oaconvolve(u, h)[: len(u)], heard(u, h, ROOM_SNR_DB), slice(len(u) // 2, None)
        left, seconds = {}, defaultdict(list)
        for _ in range(ROOM_ROUNDS):
            left["SpeexDSP"], peer_s = speex_residual(u, y, ROOM_TAPS, ROOM_BLOCK)
            seconds["SpeexDSP"].append(peer_s)
            for side, (params, _, _) in sides.items():
                blocks, own_s = timed(in_blocks(identifier(**params), u, y, block=ROOM_BLOCK))
                left[side] = np.concatenate(blocks).ravel()
                seconds[side].append(own_s)
        for side, residual in left.items():
            errors[side][case] = db((residual - y + echo)[late], echo[late])
        for side in sides:
            ratios[side][case] = min(seconds["SpeexDSP"]) / min(seconds[side])
            require(errors[side][case] < errors["SpeexDSP"][case], f"{case}: we leave more echo than SpeexDSP")
    for side, (_, must, goal) in sides.items():
        work = f"a 16k-tap room, the first minute, {side}"
        yield from median_and_worst(work, ratios[side], peer="SpeexDSP", must=must, goal=goal)
    for side, figures in errors.items():
        yield from median_and_worst(f"the echo left, {side}", figures, True, unit="dB")


def nlms(order: int, channels: int) -> Row:
    u = white(FRAMES // 2).reshape(-1, channels)
    y = np.column_stack([heard(column, white(64, seed=1), 20) for column in u.T])
    stages = (identifier(channels, order=order, refresh_s=0, algorithm=name) for name in ("nlms", "least_squares"))
    cheap, exact = best_seconds(*(in_blocks(stage, u, y, block=FILE_BLOCK) for stage in stages))
    detail: dict[str, object] = {"nlms_ns": 1e9 * cheap / len(u), "least_squares_ns": 1e9 * exact / len(u)}
    return Row(f"NLMS, order {order}, {channels} x {channels}", exact / cheap, "x", "our least squares", detail=detail)


def long_fir() -> Row:
    u = white(FRAMES // 2)
    y = heard(u, synthetic.room(RATE, TAPS), 60)
    ours = in_blocks(identifier(taps=TAPS, refresh_s=0), u, y)
    peer, blocks = FastBlockLMSFilter(TAPS, BLOCK), list(zip(u.reshape(-1, BLOCK), y.reshape(-1, BLOCK), strict=True))

    def theirs() -> list[np.ndarray]:
        errors = []
        for given, wanted in blocks:
            errors.append(wanted - peer.filt(given))
            peer.adapt(given, errors[-1])
        return errors

    residuals = [db(np.concatenate(side()[-64:]), y[-64 * BLOCK :]) for side in (ours, theirs)]
    require(max(residuals) < -30, f"a long FIR has not learned the channel: {residuals} dB")
    own, other = np.divide(best_seconds(ours, theirs), len(u))
    work = "adaptive FIR, 4096 taps, 256-frame blocks, a move every 1024 frames"
    detail = {"ours_ns": 1e9 * own, "peer_ns": 1e9 * other, "residuals_db": residuals}
    return Row(work, other / own, "x", "adafilt FastBlockLMSFilter", 5, 15, detail=detail)


def rows() -> Iterator[Row]:
    yield from least_squares()
    yield from (at_equal_pace(every) for every in (64, 256))
    yield from rooms()
    yield from (nlms(*size) for size in ((64, 1), (256, 1), (64, 2)))
    yield long_fir()
