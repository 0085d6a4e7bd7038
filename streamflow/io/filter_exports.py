"""Models as second-order sections and as CamillaDSP configurations. Each writer returns figures for the summary."""

import json
import warnings
from collections.abc import Callable
from functools import partial
from pathlib import Path
from typing import Any

import numpy as np
import yaml

from streamflow.arrays import Array
from streamflow.errors import InputError, StreamflowWarning
from streamflow.io.atomic import replacing
from streamflow.io.exports import check_suffix
from streamflow.io.model_file import write_arrays
from streamflow.lti.channel import ChannelModel
from streamflow.lti.forms import to_sos
from streamflow.lti.forms.cascade import minimal_realization
from streamflow.lti.reduction import Reduction, ToleranceNotMet, reduce_system
from streamflow.lti.systems import Fir, StateSpace, System

MAX_DELAY_IN_SECTIONS = 8192
DEFAULT_TOLERANCE = 1e-3
DEFAULT_MOST_STATES = 256  # the search takes four times as long for twice as many
_EXACT_TAPS = 65  # a response this short is factored as it stands
_SILENT = 1e-12  # of the strongest path
_PASS, _ONE_LATER, _TWO_LATER = np.eye(3, 6) + np.eye(1, 6, 3)

Paths = dict[tuple[int, int], System]
"""The system from each input to each output that hears it, by (output, input)."""
Reducer = Callable[[System], Reduction]


def _reducer(order: int | None, tolerance: float | None) -> Reducer | None:
    return None if order is None and tolerance is None else partial(reduce_system, order=order, tolerance=tolerance)


def _reduced_by_default(path: System) -> Reduction:
    try:
        return reduce_system(path, tolerance=DEFAULT_TOLERANCE, max_order=DEFAULT_MOST_STATES)
    except ToleranceNotMet as short:
        warnings.warn(
            f"{short.best.order} states leave an error of {short.best.error:.2%} in the sections. "
            "For less, give a higher --order, or use --format fir",
            StreamflowWarning,
            stacklevel=2,
        )
        return short.best


def _paths(model: ChannelModel, reducer: Reducer | None) -> tuple[Paths, dict[str, Any]]:
    """The paths, each reduced by itself if there is a reducer, and the worst error of that."""
    system = model.system
    if not system.is_real:
        raise InputError("the model is complex, and this format holds real filters only")
    strength = np.abs(model.taps()).max(axis=0)
    paths: Paths = {}
    for i, j in np.argwhere(strength > _SILENT * strength.max()).tolist() or [[0, 0]]:
        if isinstance(system, Fir):
            paths[i, j] = Fir(system.taps[:, i, j])
        else:
            path = StateSpace(system.a, system.b[:, [j]], system.c[[i]], system.d[i, j])
            paths[i, j] = minimal_realization(path) if strength.size > 1 else path
    if reducer is None:
        return paths, {}
    reductions = {key: reducer(path) for key, path in paths.items()}
    error = max(each.error for each in reductions.values())
    return {key: each.system for key, each in reductions.items()}, {"error_db": 20 * np.log10(max(error, 1e-16))}


def _unmixed(model: ChannelModel, paths: Paths) -> bool:
    return model.inputs == model.outputs and paths.keys() == {(k, k) for k in range(model.inputs)}


def write_sections(
    model: ChannelModel, path: Path, order: int | None = None, tolerance: float | None = None
) -> dict[str, Any]:
    """Rows for `scipy.signal.sosfilt`, with the bulk delay as further sections. A long response is reduced first.

    The array is (sections, 6) for one channel, (channels, sections, 6) for channels that do not mix, and otherwise
    (outputs, inputs, sections, 6).
    """
    check_suffix(path, "sections", ".npy", ".npz", ".json", ".csv", ".txt")
    suffix = path.suffix.lower()
    if suffix not in (".npy", ".npz", ".json") and (model.inputs, model.outputs) != (1, 1):
        raise InputError(f"{path} can hold the sections of one channel only. Write .npy, .npz or .json instead.")
    if model.delay > MAX_DELAY_IN_SECTIONS:
        raise InputError(
            f"a delay of {model.delay} samples is over the limit of {MAX_DELAY_IN_SECTIONS} for sections. "
            "Leave it out with --no-delay."
        )
    long = isinstance(model.system, Fir) and len(model.system.taps) > _EXACT_TAPS
    paths, figures = _paths(model, _reducer(order, tolerance) or (_reduced_by_default if long else None))
    delay = np.reshape([_TWO_LATER] * (model.delay // 2) + [_ONE_LATER] * (model.delay % 2), (-1, 6))
    cascades = {key: np.vstack([to_sos(system), delay]) for key, system in paths.items()}
    count = max(map(len, cascades.values()))
    sos = np.tile(_PASS, (model.outputs, model.inputs, count, 1))
    sos[:, :, 0, 0] = 0
    for (i, j), rows in cascades.items():
        sos[i, j, : len(rows)] = rows
    if _unmixed(model, paths):
        sos = sos[0, 0] if model.inputs == 1 else sos[range(model.inputs), range(model.inputs)]
    _write_array(sos, path, suffix)
    return {"sections": count, "delay_sections": len(delay), "shape": sos.shape} | figures


def _write_array(sos: Array, path: Path, suffix: str) -> None:
    if suffix == ".npz":
        write_arrays(path, {"sos": sos})
        return
    with replacing(path) as temporary, temporary.open("wb") as file:
        if suffix == ".npy":
            np.save(file, sos)
        elif suffix == ".json":
            file.write(json.dumps(sos.tolist()).encode() + b"\n")
        else:
            np.savetxt(file, sos, "%.17g", "," if suffix == ".csv" else " ")


def write_camilladsp(
    model: ChannelModel, path: Path, order: int | None = None, tolerance: float | None = None, copies: int = 1
) -> dict[str, Any]:
    """A whole configuration, from standard input to standard output. A model of one channel runs on `copies` of them.

    State-space paths become biquads and finite responses become convolutions.
    """
    check_suffix(path, "a CamillaDSP configuration", ".yaml", ".yml", ".txt")
    if not model.rate or model.rate != round(model.rate):
        raise InputError("CamillaDSP needs a whole-number sample rate, and the model has none")
    if copies > 1 and (model.inputs, model.outputs) != (1, 1):
        raise InputError(f"--channels is for a model of one channel; this has {model.outputs} x {model.inputs}")
    paths, figures = _paths(model, _reducer(order, tolerance))
    filters: dict[str, Any] = {}
    steps = []
    for k, ((i, j), system) in enumerate(paths.items()):
        own = _camilladsp_filters(f"in{j}_out{i}", system, model.delay)
        filters |= own
        steps.append({"type": "Filter", "channels": list(range(k, k + copies)), "names": list(own)})
    mixers = {}
    if not _unmixed(model, paths):  # one channel for each path, between two mixers
        mixers["spread"] = _mixer(model.inputs, [[j] for _, j in paths])
        mixers["sum"] = _mixer(
            len(paths), [[k for k, key in enumerate(paths) if key[0] == i] for i in range(model.outputs)]
        )
        steps = [{"type": "Mixer", "name": "spread"}, *steps, {"type": "Mixer", "name": "sum"}]
    devices = {
        "samplerate": round(model.rate),
        "chunksize": 1024,
        "capture": {"type": "Stdin", "channels": model.inputs * copies, "format": "F32_LE"},
        "playback": {"type": "Stdout", "channels": model.outputs * copies, "format": "F32_LE"},
    }
    config = {"devices": devices, "mixers": mixers, "pipeline": steps, "filters": filters}
    text = yaml.safe_dump(config, sort_keys=False, default_flow_style=None, width=160)
    with replacing(path) as temporary:
        temporary.write_text("# Made by streamflow. Put your own capture and playback devices below.\n" + text)
    kinds = [each["type"] for each in filters.values()]
    return {"biquads": kinds.count("Biquad"), "convolutions": kinds.count("Conv")} | figures


def _camilladsp_filters(name: str, system: System, delay: int) -> dict[str, Any]:
    def convolution(taps: Array) -> dict[str, Any]:
        return {"type": "Conv", "parameters": {"type": "Values", "values": [0] * delay + taps.tolist()}}

    if isinstance(system, Fir):
        return {name: convolution(system.taps[:, 0, 0])}
    # Not a Delay filter: the key for its unit differs between CamillaDSP's versions, and unknown keys are errors.
    filters = {f"{name}_delay": convolution(np.ones(1))} if delay else {}
    for k, (b0, b1, b2, _, a1, a2) in enumerate(to_sos(system).tolist(), 1):
        if not (abs(a2) < 1 and abs(a1) < 1 + a2):
            raise InputError("the model has a pole on or outside the unit circle, which CamillaDSP refuses")
        parameters = {"type": "Free", "b0": b0, "b1": b1, "b2": b2, "a1": a1, "a2": a2}
        filters[f"{name}_{k}"] = {"type": "Biquad", "parameters": parameters}
    return filters


def _mixer(inputs: int, sources: list[list[int]]) -> dict[str, Any]:
    """Each output is the sum of its sources."""
    mapping = [
        {"dest": k, "sources": [{"channel": c, "gain": 0} for c in each]} for k, each in enumerate(sources) if each
    ]
    return {"channels": {"in": inputs, "out": len(sources)}, "mapping": mapping}
