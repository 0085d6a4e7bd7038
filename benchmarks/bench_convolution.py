"""The node `convolve` beside BruteFIR and pedalboard: a room of 65,536 taps, mono, in 256-frame blocks.

BruteFIR's latency is set by its partitions, so it gets partitions of 256 taps: each side can then answer a block as
soon as it is whole. It runs from file to file, in 64 bits as we do and in 32. Its processor time is that of a long run
less that of a short one, which leaves out its start. In partitions of 8192 taps it does less work for far more latency.

No side adds a delay and all must give the same output. pedalboard works in 32 bits, and scales the response by a rule
of its own, so one gain is fitted before comparing. The slowest block is the longest of those in a pass, each taken at
its shortest over five passes, so that it shows the work and not the operating system.
"""

import time
from collections.abc import Iterator

import numpy as np
import pedalboard
from harness import Row, race, require
from peers import brutefir_output
from workloads import BLOCK, RATE, db, in_blocks, node, timed, wav, white

from streamflow.lti import synthetic
from streamflow.stages.filters.convolve import Convolve

TAPS, FRAMES = 1 << 16, 1 << 18


def beside_brutefir(block: int, bits: int, **bars: float) -> Row:
    taps, x = synthetic.room(RATE, TAPS).astype(np.float32).astype(float), 0.1 * white(8 * FRAMES)
    ours = in_blocks(node(Convolve, [1], path=wav("room", taps), **{"in": "x"}), x, block=block)
    own = np.concatenate(ours()).ravel()
    other = brutefir_output(x, taps, block, bits)[0]  # the first run also plans its transforms
    require(len(other) >= len(own) and db(own - other[: len(own)], own) < -100, "BruteFIR's output differs")
    rounds = [
        (timed(ours)[1], brutefir_output(x, taps, block, bits)[1], brutefir_output(x[:TAPS], taps, block, bits)[1])
        for _ in range(3)
    ]
    own_s, long_s, short_s = np.min(rounds, axis=0)
    own_ns, peer_ns = 1e9 * own_s / len(x), 1e9 * (long_s - short_s) / (len(x) - TAPS)
    work, detail = f"convolution, 64k taps, {block}-frame blocks", {"ours_ns": own_ns, "peer_ns": peer_ns}
    return Row(work, peer_ns / own_ns, "x", f"BruteFIR in {bits} bits", **bars, detail=detail)


def rows() -> Iterator[Row]:
    yield from (beside_brutefir(BLOCK, bits, must=1, goal=2) for bits in (64, 32))
    yield beside_brutefir(8192, 64)
    path, x = wav("room", synthetic.room(RATE, TAPS)), white(FRAMES)
    stage = node(Convolve, [1], path=path, **{"in": "x"})
    ours, peer = in_blocks(stage, x), pedalboard.Convolution(str(path))
    blocks = x.astype(np.float32).reshape(-1, BLOCK)

    def theirs() -> list[np.ndarray]:
        return [peer(block, RATE, BLOCK, reset=False) for block in blocks]

    own, other = (np.concatenate(side()).ravel() for side in (ours, theirs))
    require(db(own - other * (own @ other) / (other @ other), own) < -80, "pedalboard's output differs")
    yield race("convolution, 64k taps, 256-frame blocks", ours, "pedalboard Convolution", theirs, 1, 2)
    seconds = np.empty((5, len(blocks)))
    for row in seconds:
        for k, block in enumerate(x.reshape(-1, BLOCK, 1)):
            began = time.perf_counter()
            stage.process(block)
            row[k] = time.perf_counter() - began
    yield Row("its slowest block", 1e3 * seconds.min(axis=0).max(), "ms", must=2, lower_is_better=True)
