"""Model reduction beside pyMOR's `ERAReductor` and SLICOT's `ab09ad`, and its memory on a very long response.

Our side is the whole of `reduce_system`, which also converts to TIB form and measures the error. The peers do neither.
The space station is the SLICOT benchmark `lti/iss.mat` in the folder that STREAMFLOW_DATA names.
"""

import os
from collections.abc import Iterator
from functools import partial
from pathlib import Path

import numpy as np
import slycot
from harness import Row, best_seconds, peak_memory_mb, race, require
from pymor.core.logger import set_log_levels
from pymor.reductors.era import ERAReductor
from scipy import io, linalg, signal, sparse

from streamflow.lti import Fir, StateSpace, reduce_system

ORDER = 20
LONG_RESPONSE = """
import numpy as np
from streamflow.lti import reduce_system
taps = np.zeros((100_001, 2, 2))
taps[1:] = np.arange(1.0, 100_001)[:, None, None] ** -np.array([[0.5, 1], [1.5, 2]])
result = reduce_system(taps, 50)
if result.order != 50 or not result.error < 0.05:
    raise SystemExit("the long response was not reduced")
"""


def pink_noise(length: int) -> Fir:
    """Example 36 of Yu's dissertation."""
    taps = np.zeros((length + 1, 2, 2))
    taps[1:] = np.arange(1.0, length + 1)[:, None, None] ** -np.array([[0.5, 1], [1.5, 2]])
    return Fir(taps)


def space_station(path: Path) -> StateSpace:
    saved = io.loadmat(path)
    a, b, c = (sparse.csr_array(saved[key]).toarray().astype(float) for key in "ABC")
    return sampled(a, b, c)


def sampled(a: np.ndarray, b: np.ndarray, c: np.ndarray) -> StateSpace:
    return StateSpace(*signal.cont2discrete((a, b, c, np.zeros((3, 3))), 0.1, "bilinear")[:4])


def structure() -> StateSpace:
    """135 lightly damped modes. Its singular values fall slowly, so Glover's construction can leave out no state."""
    rng = np.random.default_rng(0)
    frequencies = np.sort(rng.uniform(0.6, 60, 135))
    a = linalg.block_diag(*([[0, 1], [-w * w, -0.01 * w]] for w in frequencies))
    strength = np.repeat(10 ** rng.uniform(-3, 0, 135), 2)
    b, c = rng.standard_normal((270, 3)) * strength[:, None], rng.standard_normal((3, 270)) * strength
    return sampled(a, b, c)


def rotated(system: StateSpace) -> StateSpace:
    q = linalg.qr(np.random.default_rng(1).standard_normal(system.a.shape))[0]
    return StateSpace(q @ system.a @ q.T, q @ system.b, system.c @ q.T, system.d)


def error(model: StateSpace, original: Fir | StateSpace, length: int) -> float:
    wanted = original.impulse_response(length)
    return float(linalg.norm(model.impulse_response(length) - wanted) / linalg.norm(wanted))


def era(response: Fir) -> StateSpace:
    return StateSpace(*ERAReductor(np.array(response.taps[1:]), sampling_time=1).reduce(ORDER).to_matrices()[:3])


def ab09ad(system: StateSpace) -> tuple[StateSpace, np.ndarray]:
    matrices = (np.array(matrix, order="F") for matrix in (system.a, system.b, system.c))
    _, a, b, c, values = slycot.ab09ad("D", "B", "N", system.order, system.inputs, system.outputs, *matrices, nr=ORDER)
    return StateSpace(a, b, c, system.d), values


def hybrid_rows() -> Iterator[Row]:
    set_log_levels({"pymor": "ERROR"})
    response = pink_noise(1000)
    ours, theirs = partial(reduce_system, response, ORDER), partial(era, response)
    models = ours().system, theirs()
    for length in (1001, 50_000):
        own, other = (error(model, response, length) for model in models)
        require(own <= other, f"over {length} taps the hybrid error {own:.5f} is above ERA's {other:.5f}")
    row = race(
        f"hybrid reduction, 2x2, 1000 taps, to order {ORDER}", ours, "pyMOR ERAReductor", theirs, 50, 200, rounds=3
    )
    row.detail |= {"error": own, "peer_error": other}
    yield row
    work = "hybrid reduction, 2x2, 100,000 taps, to order 50: peak memory"
    yield Row(work, peak_memory_mb(LONG_RESPONSE), "MB", must=1000, lower_is_better=True)
    short, long = best_seconds(ours, partial(reduce_system, pink_noise(10_000), ORDER), rounds=3)
    yield Row("hybrid reduction: time for ten times the taps", long / short, lower_is_better=True)


def state_space_rows(form: str, system: StateSpace, *targets: float) -> Iterator[Row]:
    model, values = ab09ad(system)
    require(error(reduce_system(system, ORDER, method="balanced").system, model, 5000) < 1e-6, "truncations differ")
    optimal = reduce_system(system, ORDER, method="hankel", norm="hankel")
    require(np.isclose(optimal.error, values[ORDER] / values[0]), "the Hankel error is not SLICOT's dropped value")
    for method, name in (("balanced", "balanced truncation"), ("hankel", "Hankel-norm reduction")):
        ours = partial(reduce_system, system, ORDER, method=method)
        yield race(f"{name}, order 270, {form}", ours, "slycot ab09ad", partial(ab09ad, system), *targets)


def rows() -> Iterator[Row]:
    yield from hybrid_rows()
    if folder := os.environ.get("STREAMFLOW_DATA"):
        station = space_station(Path(folder) / "lti" / "iss.mat")
        yield from state_space_rows("space station", station, 1, 1.5)
        yield from state_space_rows("space station with A made dense", rotated(station), 1, 1.5)
    yield from state_space_rows("random modes", structure(), 1, 1.5)
