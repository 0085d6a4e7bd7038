"""How near the streaming kernels come to the core's peak, what the runtime adds, and whether silence is slower.

The peak is the rate of twelve independent chains of vector multiply-adds in 64 bits, timed in turn with each kernel.
A kernel's share counts the multiplications that its method needs, with or without an addition, and not those spent
on padding. Kernels are called from Python on 512 frames, the cascade and lattice nodes on 8192 frames.

The runtime's cost is the time that 20 more gain nodes add to a graph in 256-frame blocks, less that of their own
`process`. Silence is timed 24 s after an impulse, when what is left of it would be subnormal if nothing flushed it;
an identifier learns nothing then, so it can be faster. The cascade and lattice have this row in `bench_filters`.
"""

from collections.abc import Callable, Iterator
from functools import partial

import bench_filters
import numba
import numpy as np
from harness import Row, best_seconds
from scipy import signal
from workloads import BLOCK, RATE, heard, identifier, in_blocks, node, wav, white

from streamflow import Graph
from streamflow.kernels import adaptation, convolution, fourier, interpolation, tib
from streamflow.kernels.simd import LANES, Vector, aligned_zeros, broadcast, multiply_add, total
from streamflow.lti import synthetic, tib_from_poles
from streamflow.stages.filters.convolve import Convolve
from streamflow.stages.identification.adaptive_fir import AdaptiveFir
from streamflow.stages.identification.sums import DirectSums, RunningSums
from streamflow.stages.utilities.gain import Gain

HOP, ORDER, PARTS, CHAINS, STEPS, CALLS, NODES = 512, 64, 8, 12, 100_000, 50, 20


@numba.njit
def _four_steps(x: tuple[Vector, ...], factor: Vector) -> tuple[Vector, ...]:
    a, b, c, d = x
    return (
        multiply_add(a, factor, a),
        multiply_add(b, factor, b),
        multiply_add(c, factor, c),
        multiply_add(d, factor, d),
    )


@numba.njit
def _four_starts(x: float) -> tuple[Vector, ...]:
    return broadcast(x), broadcast(x + 1), broadcast(x + 2), broadcast(x + 3)


@numba.njit
def chains(steps: int, growth: float) -> float:
    factor, x, y, z = broadcast(growth), _four_starts(1.0), _four_starts(5.0), _four_starts(9.0)
    for _ in range(steps):
        x, y, z = _four_steps(x, factor), _four_steps(y, factor), _four_steps(z, factor)
    return total(x[0] + x[1] + x[2] + x[3] + y[0] + y[1] + y[2] + y[3] + z[0] + z[1] + z[2] + z[3])


def kernels() -> Iterator[tuple[str, float, Callable[[], object]]]:
    """Each with its multiplications in a call."""
    x, long, out = white(HOP)[:, None], white(8192)[:, None], np.empty((HOP, 1))
    sos, basis = bench_filters.sections(ORDER // 2), tib_from_poles(np.linspace(-0.9, 0.9, ORDER))
    yield "cascade, order 64", 5 * len(sos) * len(long), partial(bench_filters.node("cascade", sos), long)
    yield "lattice, order 64", 5 * ORDER * len(long), partial(bench_filters.node("lattice", sos), long)
    running, direct = (kind(basis, 1, np.ones(HOP)) for kind in (RunningSums, DirectSums))
    yield "TIB prediction and sums, order 64", 10 * ORDER / 2 * HOP, partial(running.predict, x, x, 0, out)
    states = partial(tib.run_states, basis.sections, direct.state, x, direct.rows)
    yield "TIB states alone, order 64", 9 * ORDER / 2 * HOP, states
    nlms = partial(tib.predict_rows, direct.rows, direct.coefficients, x, 0.1, 1e-3, out)
    yield "NLMS, order 64", 3 * (ORDER + 1) * HOP, nlms
    fir = AdaptiveFir(white(PARTS * HOP).reshape(-1, 1, 1), HOP, RATE)
    fir.warm(white(fir.warm_up_frames)[:, None])
    yield "direct convolution, 512 taps", HOP * HOP, partial(fir.predict, x, x, 0, out)
    transform = 2 * HOP * np.log2(HOP)
    yield "transform, 512 bins", transform, partial(fourier.to_spectrum, aligned_zeros(1, 2 * HOP), 0, HOP)
    tail = partial(
        convolution.sum_partitions, fir.input_spectra, 0, PARTS, 0, fir.routes, fir.partitions, PARTS, HOP, fir.tails
    )
    yield "sum of 7 partitions, with its transform", 4 * (PARTS - 1) * HOP + transform, tail
    state = fir.step_shares, fir.gains, 0, fir.partitions, fir.tails, fir.power
    move = partial(adaptation.move_and_predict, fir.input_spectra, 0, *state)
    yield "move and sum of 7 partitions, with its transform", 13 * (PARTS - 1) * HOP + transform, move
    drift = partial(interpolation.read_drifting, long, 0, 1000, 40.3, 1e-4, 0, interpolation.sinc_table(), out)
    yield "drifting delay", 4 * interpolation.REACH * HOP, drift


def shares() -> Iterator[Row]:
    peak = 0.0
    for work, count, call in kernels():
        own, best = best_seconds(
            lambda call=call: [call() for _ in range(CALLS)], lambda: chains(STEPS, 1e-9), rounds=30
        )
        rate = CHAINS * LANES * STEPS / best
        peak = max(peak, rate)
        yield Row(f"of the peak: {work}", 100 * count * CALLS / own / rate, "%", detail={"call_us": 1e6 * own / CALLS})
    yield Row("the peak, in multiply-adds", peak / 1e9, "G/s")


def runtime() -> Row:
    x, graphs = white(1000 * BLOCK), []
    for count in (1, 1 + NODES):
        graphs.append(graph := Graph(BLOCK))
        last = graph.add("x", "array_in", rate=RATE)
        for k in range(count):
            last = graph.add(f"gain{k}", "gain", in_=last, gain_db=0.1)
        graph.add("end", "null_out", in_=last)
    gain, block = node(Gain, [1], gain_db=0.1, **{"in": "x"}), x[:BLOCK, None]
    runs = [partial(graph.run, {"x": x}) for graph in graphs]
    short, long, own = best_seconds(*runs, lambda: all(gain.process(block) is not None for _ in range(1000)), rounds=9)
    cost = 1e6 * ((long - short) / NODES - own) / 1000
    return Row("the runtime, a node and block", cost, "us", goal=3, lower_is_better=True)


def silence() -> Iterator[Row]:
    u, impulse, room = white(1 << 18), signal.unit_impulse(1 << 20), synthetic.room(RATE, 1 << 16)
    makers = {
        "convolve": lambda: node(Convolve, [1], path=wav("room", room), **{"in": "x"}),
        "least squares": lambda: identifier(order=ORDER, refresh_s=0),
        "NLMS": lambda: identifier(order=ORDER, refresh_s=0, algorithm="nlms"),
        "adaptive FIR": lambda: identifier(taps=4096, refresh_s=0),
    }
    for work, make in makers.items():
        signals = (u,) if work == "convolve" else (u, heard(u, room[:1000], 40))
        quiet = make()
        in_blocks(quiet, *(impulse / 2 for _ in signals))()
        times = best_seconds(in_blocks(quiet, *(0 * x for x in signals)), in_blocks(make(), *signals), rounds=9)
        label = f"{work}: time on silence after an impulse, over time on noise"
        yield Row(label, times[0] / times[1], must=1.2, goal=1.05, lower_is_better=True)


def rows() -> Iterator[Row]:
    yield from shares()
    yield runtime()
    yield from silence()
