"""The node `convolve` beside pedalboard's `Convolution`: a room of 65,536 taps, mono, in 256-frame blocks.

Both sides add no delay and must give the same output. Ours works in 64 bits and pedalboard in 32. pedalboard scales
the response by a rule of its own, so one gain is fitted before comparing. The slowest block is the longest of those in
a pass, each taken at its shortest over five passes, so that it shows the work and not the operating system.
"""

import time
from collections.abc import Iterator

import numpy as np
import pedalboard
from harness import Row, race, require
from workloads import BLOCK, RATE, db, in_blocks, node, wav, white

from streamflow.lti import synthetic
from streamflow.stages.convolve import Convolve

TAPS, FRAMES = 1 << 16, 1 << 18


def rows() -> Iterator[Row]:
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
