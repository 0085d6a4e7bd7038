"""From an identifier's parameters to trackers that are ready to run."""

import functools
import math
from typing import TYPE_CHECKING

import numpy as np

from streamflow.lti.bands import on_grid
from streamflow.lti.channel import ChannelModel
from streamflow.lti.fitting.compact import fit_on_basis
from streamflow.lti.fitting.estimate import Estimate, Limits
from streamflow.lti.fitting.record import Timing, delayed
from streamflow.lti.fitting.spectra import BINS
from streamflow.lti.systems import Fir
from streamflow.lti.tib.basis import TibBasis, tib_from_poles, to_tib
from streamflow.stages.identification.adaptive_fir import AdaptiveFir
from streamflow.stages.identification.adaptive_tib import LeastSquaresTib, NlmsTib
from streamflow.stages.identification.refresh import Settings, learner_for
from streamflow.stages.identification.tracker import Tracker
from streamflow.stages.jobs import Jobs

if TYPE_CHECKING:
    from streamflow.stages.identification.tib_identifier import TibIdentifierParams

_SLOWEST_PACE = 4000  # frames: slower signals get a schedule as if this were their rate
_AUTO_ORDER, _MEMORY_S, _WINDOW_S = 128, 10, 12
_SHORTEST_SEARCH = 256  # frames of delay, for slow signals
_SAVED_WEIGHT_S = 1  # a saved model counts as this much data, as the channel may have moved since


def make_trackers(
    params: "TibIdentifierParams", rate: float, shape: tuple[int, int], count: int, start: ChannelModel | None
) -> list[Tracker]:
    """`count` trackers of (inputs, outputs) channels each."""
    _load_kernels()
    settings, (inputs, outputs) = _settings(params, rate, shape[0]), shape
    trackers = [Tracker(settings, inputs, outputs) for _ in range(count)]
    for k, tracker in enumerate(trackers):
        if start is not None:
            _resume(tracker, start if count == 1 else _one_channel(start, k))
        elif not params.refresh_s or (params.delay is not None and (params.taps or settings.basis)):
            if params.taps:
                learner = AdaptiveFir(np.zeros((params.taps, outputs, inputs)), settings.hop, settings.memory)
                tracker.start_with(learner, tracker.timing, None)
            else:
                basis = settings.basis or _spread_basis(settings.max_order, inputs)
                unknown = np.zeros((outputs, basis.order + inputs))
                tracker.start_with(settings.on_basis(basis, unknown, None), tracker.timing, None)
    return trackers


def _settings(params: "TibIdentifierParams", rate: float, inputs: int) -> Settings:
    second = round(max(rate, _SLOWEST_PACE))
    memory = params.memory_s * rate if params.memory_s else _MEMORY_S * second
    window = params.window_s * rate if params.window_s else min(_WINDOW_S * second, max(4 * memory, 2 * second))
    pace = 43 if second > 40000 else 86  # hops a second; each costs some Python, which tells at high rates
    hop = 1 << int(np.clip(round(math.log2(min(second / pace, memory / 8))), 2, 10))
    max_delay = round(params.max_delay_s * rate)
    if "max_delay_s" not in params.model_fields_set:
        max_delay = max(max_delay, _SHORTEST_SEARCH)
    tolerance, drift = (
        10 ** (params.tolerance_db / 10),
        params.drift and params.delay is None and rate >= _SLOWEST_PACE and memory >= second / 2,
    )
    as_tib = params.order is not None or params.poles is not None or params.algorithm == "nlms"
    return Settings(
        Limits(rate, max_delay, params.taps or params.max_taps, tolerance, params.delay, params.taps, drift),
        second,
        hop,
        memory,
        window=max(round(window), 512),
        refresh_every=math.ceil(params.refresh_s * (rate if "refresh_s" in params.model_fields_set else second)),
        structure="tib" if as_tib else "fir" if params.taps else params.structure,
        max_order=_AUTO_ORDER if params.order is None else params.order,
        basis=None if params.poles is None else _given_basis(params, inputs),
        nlms_step=params.step if params.algorithm == "nlms" else None,
        regularisation=params.regularisation,
        holds=bool(params.refresh_s and memory >= second / 2) if params.hold is None else params.hold,
        keeps_refreshing=params.keep_refreshing,
    )


def _given_basis(params: "TibIdentifierParams", inputs: int) -> TibBasis:
    poles, vectors = [], []
    for k, entry in enumerate(params.poles or ()):
        pair = [complex(*entry), complex(*entry).conjugate()] if isinstance(entry, tuple) else [complex(entry)]
        poles += pair
        vectors += [params.null_vectors[k] if params.null_vectors else np.eye(inputs)[k % inputs]] * len(pair)
    return tib_from_poles(np.array(poles, complex), np.reshape(vectors, (len(poles), inputs)), real=True)


def _spread_basis(order: int, inputs: int) -> TibBasis:
    """Poles for a channel of which nothing is known: a short FIR, and the rest evenly over log frequency."""
    pairs = order * 3 // 8
    steps = max(2, -(-pairs // inputs))
    angles = np.geomspace(0.003, 2.8, steps)[::-1][np.arange(pairs) // inputs]
    upper = np.exp(angles * (1j - 3.5 / steps))
    poles = np.append(np.column_stack([upper, upper.conj()]), np.zeros(order - 2 * pairs))
    return tib_from_poles(poles, np.eye(inputs)[np.arange(order) // 2 % inputs], real=True)


def _one_channel(model: ChannelModel, k: int) -> ChannelModel:
    own = {
        key: getattr(model, key)[k : k + 1] for key in ("input_level", "noise_level", "input_offset", "output_offset")
    }
    shared = {"error_db": model.error_db, "input_spectrum": model.input_spectrum, "uncertainty": model.uncertainty}
    return ChannelModel(Fir(model.taps()[:, k, k]), model.delay, model.rate, drift_ppm=model.drift_ppm, **own, **shared)  # type: ignore[arg-type]


def _resume(tracker: Tracker, model: ChannelModel) -> None:
    """Start from a saved model, as from a refresh on data like that which the model describes."""
    settings, taps = tracker.settings, model.taps(tracker.settings.limits.max_taps)
    frames, level = float(_SAVED_WEIGHT_S * settings.second), float(np.mean(model.input_level**2)) or 1e-4
    spectrum = on_grid(model.input_spectrum, BINS) if model.input_spectrum.any() else np.full(BINS, level)
    ratio = 10 ** ((-30 if model.error_db is None else model.error_db) / 10)
    noise = float(np.sum(model.noise_level**2)) or ratio * level * float(np.sum(taps**2)) + 1e-30
    timing, energy = Timing(model.delay, model.drift_ppm / 1e6), frames * spectrum + 1e-14 * frames * spectrum.max()
    offset = model.output_offset - taps.sum(axis=0) @ model.input_offset
    estimate = Estimate(
        timing, taps, energy, energy / noise * model.outputs, noise, noise / ratio, frames, ratio, offset
    )
    if isinstance(model.system, Fir) or settings.structure != "auto":
        learner = learner_for(estimate, settings, shrink=False)
    else:
        basis, system = to_tib(model.system)
        learner = settings.on_basis(basis, np.hstack([system.c, system.d]), fit_on_basis(estimate, basis).gram)
    tracker.start_with(learner, timing, estimate)
    tracker.gate.restart(noise / ratio, noise / ratio, noise)


@functools.cache
def _load_kernels() -> None:
    """Run every kind of learner once, so that nothing is compiled or loaded in the middle of a stream."""
    basis, limits, noise = _spread_basis(2, 1), Limits(1.0, 0, 4, 1.0), np.random.default_rng(0).standard_normal((8, 1))
    settings = Settings(limits, 8, 4, 64.0, 8, 0, "tib", 2, None, None, 0.0, False)
    for learner in (
        AdaptiveFir(np.zeros((8, 1, 1)), 4, 64.0),
        LeastSquaresTib(tib_from_poles([0.5]), np.zeros((1, 2)), 4, 64.0, None, 0.0),
        NlmsTib(basis, np.zeros((1, 3)), 4, 64.0, 0.1),
    ):
        tracker = Tracker(settings, 1, 1)
        tracker.start_with(learner, Timing(0), None)
        tracker.feed(noise[:4], noise[4:], np.zeros((4, 1)), 0, 0, 4)
        tracker.end_hop(Jobs())
    long = AdaptiveFir(np.zeros((512, 1, 1)), 512, 4096.0)
    long.predict(noise, noise, 0, np.zeros((8, 1)))
    long.system()
    delayed(noise, 0, Timing(0, 1e-6), 0, 1)
