"""From an identifier's parameters to trackers that are ready to run."""

import math

import numpy as np

from streamflow.lti.bands import on_grid
from streamflow.lti.channel import ChannelModel
from streamflow.lti.fitting.compact import fit_on_basis
from streamflow.lti.fitting.estimate import Estimate
from streamflow.lti.fitting.limits import Limits
from streamflow.lti.fitting.record import Timing
from streamflow.lti.fitting.spectra import BINS
from streamflow.lti.systems import Fir
from streamflow.lti.tib.basis import TibBasis, tib_from_poles, to_tib
from streamflow.stages.identification import loading
from streamflow.stages.identification.adaptive_fir import AdaptiveFir
from streamflow.stages.identification.params import TibIdentifierParams
from streamflow.stages.identification.refresh import filter_for
from streamflow.stages.identification.schedule import OrderSearch
from streamflow.stages.identification.settings import Settings
from streamflow.stages.identification.tracker import Tracker

_SLOWEST_RATE = 4000  # frames: slower signals get a schedule as if this were their rate
_AUTO_ORDER = 128  # states: a larger TIB model costs more to adapt than a long FIR
_MEMORY_S = 10  # long enough to average over a song's notes, short enough to follow a room that warms up
_WINDOW_S = 12  # gives a room's response of a second a dozen frames a tap
_WINDOW_MEMORIES = 4  # at most: the filter has forgotten all but 2% of older data
_SHORTEST_WINDOW_S = 2  # in less, too few notes sound to excite the whole band
_SHORTEST_WINDOW = 512  # frames, whatever the user asks: room for a delay search
_SHORTEST_SEARCH = 256  # frames of delay, for slow signals
_FAST_MEMORY_S = 0.5  # a shorter memory is meant to follow changes, so neither double talk nor drift is looked for
_HOPS_PER_S = 86  # about 12 ms, within which a voice is noticed
_HIGH_RATE = 40000  # Hz; above it there are half as many hops, since the Python in each tells at high rates
_HOPS_PER_MEMORY = 8  # at least, so that forgetting is smooth
_HOP_EXPONENTS = (2, 10)  # a hop is a power of two from 4 to 1024 frames
_SAVED_WEIGHT_S = 1  # a saved model counts as this much data, as the channel may have moved since
_ASSUMED_ERROR_DB = -30  # of a saved model that states none: a fair measurement
_ASSUMED_INPUT_POWER = 1e-4  # of full scale (-40 dB), likewise: quiet music
_POLE_ANGLES = (0.003, 2.8)  # radians a frame: 20 Hz to 20 kHz at 44.1 kHz
_POLE_DAMPING = 3.5  # over the number of angles: about half their spacing, so that neighbouring resonances meet


def make_trackers(
    params: TibIdentifierParams, rate: float, shape: tuple[int, int], count: int, start: ChannelModel | None
) -> list[Tracker]:
    """`count` trackers of (inputs, outputs) channels each."""
    loading.fir()  # so that nothing is compiled or loaded in the middle of a stream
    if params.may_use_tib:
        loading.tib()
    inputs, outputs = shape
    settings = _settings(params, rate, inputs)
    trackers = [Tracker(settings, inputs, outputs) for _ in range(count)]
    for k, tracker in enumerate(trackers):
        if start is not None:
            _resume(tracker, start if count == 1 else _one_channel(start, k))
        elif not params.refresh_s or (params.delay is not None and (params.taps or settings.basis)):
            if params.taps:
                adaptive = AdaptiveFir(np.zeros((params.taps, outputs, inputs)), settings.hop, settings.memory)
                tracker.start_with(adaptive, tracker.model.timing, None)
            else:
                basis = settings.basis or _spread_basis(settings.max_order, inputs)
                unknown = np.zeros((outputs, basis.order + inputs))
                tracker.start_with(settings.filter_on(basis, unknown, None), tracker.model.timing, None)
    return trackers


def _settings(params: TibIdentifierParams, rate: float, inputs: int) -> Settings:
    second = round(max(rate, _SLOWEST_RATE))
    memory = params.memory_s * rate if params.memory_s else _MEMORY_S * second
    default_window = min(_WINDOW_S * second, max(_WINDOW_MEMORIES * memory, _SHORTEST_WINDOW_S * second))
    window = params.window_s * rate if params.window_s else default_window
    hops_per_second = _HOPS_PER_S // 2 if second > _HIGH_RATE else _HOPS_PER_S
    ideal_hop = min(second / hops_per_second, memory / _HOPS_PER_MEMORY)
    hop = 1 << int(np.clip(round(math.log2(ideal_hop)), *_HOP_EXPONENTS))
    max_delay = round(params.max_delay_s * rate)
    if "max_delay_s" not in params.model_fields_set:
        max_delay = max(max_delay, _SHORTEST_SEARCH)
    tolerance = 10 ** (params.tolerance_db / 10)
    long_memory = memory >= _FAST_MEMORY_S * second
    drift = params.drift and params.delay is None and rate >= _SLOWEST_RATE and long_memory
    as_tib = params.order is not None or params.poles is not None or params.algorithm == "nlms"
    return Settings(
        Limits(rate, max_delay, params.taps or params.max_taps, tolerance, params.delay, params.taps, drift),
        second,
        hop,
        memory,
        window=max(round(window), _SHORTEST_WINDOW),
        refresh_every=math.ceil(params.refresh_s * (rate if "refresh_s" in params.model_fields_set else second)),
        structure="tib" if as_tib else "fir" if params.taps else params.structure,
        max_order=_AUTO_ORDER if params.order is None else params.order,
        basis=None if params.poles is None else _given_basis(params, inputs),
        nlms_step=params.step if params.algorithm == "nlms" else None,
        regularisation=params.regularisation,
        detects_double_talk=bool(params.refresh_s and long_memory) if params.hold is None else params.hold,
        keeps_refreshing=params.keep_refreshing,
    )


def _given_basis(params: TibIdentifierParams, inputs: int) -> TibBasis:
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
    angles = np.geomspace(*_POLE_ANGLES, steps)[::-1][np.arange(pairs) // inputs]
    upper = np.exp(angles * (1j - _POLE_DAMPING / steps))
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
    settings = tracker.settings
    taps = model.taps(settings.limits.max_taps)
    frames = float(_SAVED_WEIGHT_S * settings.second)
    input_power = float(np.mean(model.input_level**2)) or _ASSUMED_INPUT_POWER
    spectrum = on_grid(model.input_spectrum, BINS) if model.input_spectrum.any() else np.full(BINS, input_power)
    energy = frames * spectrum + 1e-14 * frames * spectrum.max()
    error_ratio = 10 ** ((_ASSUMED_ERROR_DB if model.error_db is None else model.error_db) / 10)
    noise = float(np.sum(model.noise_level**2)) or error_ratio * input_power * float(np.sum(taps**2)) + 1e-30
    estimate = Estimate(
        timing=Timing(model.delay, model.drift_ppm / 1e6),
        taps=taps,
        input_energy=energy,
        information=energy / noise * model.outputs,
        noise_power=noise,
        output_power=noise / error_ratio,
        frames=frames,
        least_error_ratio=error_ratio,
        offset=model.output_offset - taps.sum(axis=0) @ model.input_offset,
    )
    if isinstance(model.system, Fir) or settings.structure != "auto":
        adaptive = filter_for(estimate, settings, OrderSearch.NONE)
    else:
        basis, system = to_tib(model.system)
        adaptive = settings.filter_on(basis, np.hstack([system.c, system.d]), fit_on_basis(estimate, basis).gram)
    tracker.start_with(adaptive, estimate.timing, estimate)
    tracker.detector.reset(estimate.output_power, estimate.output_power, noise)
