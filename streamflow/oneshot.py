"""The common jobs on arrays, one call each. Every call runs the graph of the command that has its name.

Signals are shaped (frames,) or (frames, channels). A model is a path, a `Trajectory`, or whatever `lti.as_model` takes.
Further keywords are keys of the node that does the work, as docs/nodes.md lists them.
"""

import os
import tempfile
import warnings
from collections.abc import Iterator
from contextlib import contextmanager
from dataclasses import dataclass, replace
from pathlib import Path
from typing import Any, Literal

import numpy as np
from numpy.typing import ArrayLike

from streamflow.arrays import Array
from streamflow.errors import InputError, StreamflowWarning
from streamflow.graphs import audio, sensors
from streamflow.graphs.arrays import Samples, run_on_arrays
from streamflow.graphs.correction import correct_graph
from streamflow.io.models.model_file import load_saved, save_model
from streamflow.io.models.system_files import read_saved
from streamflow.lti.bands import SLOWEST_AUDIO
from streamflow.lti.channel import ChannelModel
from streamflow.lti.conversion import SystemLike, as_model
from streamflow.lti.room.curve import as_curve
from streamflow.lti.systems import Fir
from streamflow.lti.trajectory import Trajectory
from streamflow.runtime.graph import Graph
from streamflow.runtime.run import Result
from streamflow.stages.contract import MAX_CHANNELS, MAX_RATE

__all__ = ["Prediction", "apply", "correct", "identify", "invert", "predict"]

_UNUSED = Path("-")  # in place of a file that an array replaces
_MOST_CHANNELS_IN_FEW_FRAMES = 16  # an array that is wider than this and than it is long has been transposed


def identify(
    played: ArrayLike,
    heard: ArrayLike,
    rate: float,
    *,
    kind: Literal["audio", "sensor"] | None = None,
    trajectory: bool = False,
    **keys: Any,
) -> Any:
    """The `ChannelModel` that leads from `played` to `heard`. Delay, structure and order are found by themselves.

    `rate` is in frames a second. From 4 kHz up the signals count as audio, and the keys are those of `tib_identifier`;
    slower ones count as sensor readings, with an operating point and NaN for gaps, and go to `sensor_identifier`.
    `kind` overrides that. With `trajectory`, the result is a `Trajectory`: the model as it moved.
    """
    given: Any = _samples(played, "played", rate)
    back: Any = _samples(heard, "heard", rate)
    if kind not in (None, "audio", "sensor"):
        raise InputError(f"kind must be 'audio' or 'sensor'; got {kind!r}")
    with _folder() as folder:
        out = folder / "model.npz"
        if kind == "audio" or (kind is None and rate >= SLOWEST_AUDIO):
            graph = audio.identify_graph(given, back, out, None, keys, trajectory)
            sources, saver = {"input": given, "output": back}, "model"
        else:
            table = _side_by_side(given, back, "played and heard")
            columns = _numbers(0, given.channels), _numbers(given.channels, table.channels)
            graph = sensors.identify_graph("-", *columns, out, order=None, residual=None, memory_s=None)
            sources, saver = {"read": table}, "save"
            for key, value in ({"interim": trajectory} | keys).items():
                graph.set(f"learn.{key}", value)
            graph.set("save.trajectory", trajectory)
        if not trajectory:
            del graph.description.nodes[saver]
        models = _run(graph, sources, (), {"learn.input": "played", "learn.output": "heard"}).models
        if "learn" not in models:
            raise InputError("no model was learned: the signals are too short, silent or unrelated")
        return load_saved(out) if trajectory else models["learn"]


def apply(model: SystemLike, signal: ArrayLike, *, rate: float | None = None) -> Array:
    """What the channel makes of a signal, with its delay and operating point. As many frames come out as go in.

    A model with one input and one output serves every channel. `rate` is the signal's, if that is not the model's.
    """
    return _filtered("model_filter", _loaded(model), signal, rate, {})[0]


def invert(model: SystemLike, signal: ArrayLike, *, rate: float | None = None, **keys: Any) -> Array:
    """What went into the channel, from what came out: aligned with the original in time and level.

    The keys are those of `inverse_filter`, such as `snr_db`, `lookahead_ms` and `method`.
    """
    return _filtered("inverse_filter", _loaded(model), signal, rate, {"purpose": "recover"} | keys)[0]


def correct(
    model: SystemLike,
    signal: ArrayLike,
    *,
    rate: float | None = None,
    area: str | float | None = None,
    target: str | os.PathLike[str] | ArrayLike | None = None,
    mic_calibration: str | os.PathLike[str] | ArrayLike | None = None,
    learn: bool = False,
    **keys: Any,
) -> Array:
    """What to play into the channel so that `signal` is what is heard. The look-ahead's delay is taken out again.

    `area` is where it must hold: "point" (the default), "seat", "sofa", "auto" or a radius in cm. `target` and
    `mic_calibration` are files, or rows of Hz and dB. The other keys are those of `inverse_filter`.
    With `learn` the model only simulates the channel, which is learned as the signal plays: `correct --channel`.
    """
    saved = _loaded(model)
    last = _last(saved)
    if rate is None and last.rate is None:
        raise InputError("a correction is designed in Hz, and this model has no rate: give rate=")
    given = _samples(signal, "the signal", rate or last.rate or 1)
    if last.inputs == 1 < last.outputs == given.channels and isinstance(saved, ChannelModel):
        saved = last = _one_speaker_a_channel(saved)
    if given.channels == 1 < last.inputs == last.outputs:
        signal = np.tile(given.values, last.inputs)
    with _folder() as folder:
        curves = {"target": target, "mic_calibration": mic_calibration}
        keys |= {"area": area} | {name: _curve_file(curve, name, folder) for name, curve in curves.items()}
        if learn:
            drive, result = _learned_correction(last, signal, given.rate, keys, folder)
        else:
            drive, result = _filtered("inverse_filter", saved, signal, rate, keys)
    _warn_of_no_correction(result, given)
    return drive


@dataclass(frozen=True, eq=False)
class Prediction:
    """What `predict` gives. Each array is shaped as the readings are."""

    predicted: Array
    """Each reading as it was predicted, `horizon` rows before it was seen."""
    innovation: Array
    """The reading less that."""
    score: Array
    """The size of the innovation, in standard deviations."""
    alarm: Array
    """True where the score is over `alarm_score`."""
    ahead: Array | None
    """With a horizon over 1: the forecast made at each row, of the row that many later."""


def predict(readings: ArrayLike, inputs: ArrayLike | None = None, *, rate: float = 1.0, **keys: Any) -> Prediction:
    """Predict each row before it is seen, from the rows before it and any known `inputs`. NaN marks a gap.

    The keys are those of `predictor`, such as `horizon` and `alarm_score`.
    """
    from streamflow.runtime.planner import plan_graph

    wanted = _samples(readings, "the readings", rate)
    table = wanted if inputs is None else _side_by_side(_samples(inputs, "inputs", rate), wanted, "inputs and readings")
    known, table = table.channels - wanted.channels, replace(table, names=())
    columns = _numbers(0, known) or None, _numbers(known, table.channels)
    graph = sensors.predict_graph("-", *columns, "-", None, keys | {"alarm_column": True})
    with warnings.catch_warnings():
        warnings.filterwarnings("ignore", "alarm at", StreamflowWarning)  # they are in the result
        values = _run(graph, {"read": table}, ("write",), {"predict.in": "the readings"}).outputs["write"]
    written = plan_graph(graph.description).nodes["write"].input_formats[0].names

    def column(ending: str) -> Array:
        picks = [written.index(f"{k + 1}_{ending}") for k in range(known, table.channels)]
        return _shaped_as(readings, values[:, picks])

    ahead = column("ahead") if f"{known + 1}_ahead" in written else None
    return Prediction(column("predicted"), column("innovation"), column("score"), column("alarm") > 0, ahead)


@contextmanager
def _folder() -> Iterator[Path]:
    """For the models, responses and curves that the nodes read from files. Signals stay in memory."""
    with tempfile.TemporaryDirectory(prefix="streamflow-") as name:
        yield Path(name)


def _samples(signal: Any, name: str, rate: float) -> Samples:
    if not isinstance(rate, int | float | np.number) or not 0 < rate <= MAX_RATE:
        raise InputError(f"the rate must be a number of frames a second, up to {MAX_RATE:,}; got {rate!r:.40}")
    try:
        values = np.asarray(signal)
        values = values.astype(float) if values.dtype == object else values
    except (TypeError, ValueError) as error:
        raise InputError(f"{name} is not an array of numbers: {error}") from None
    if values.dtype.kind not in "fiub" or values.ndim not in (1, 2) or not values.size:
        raise InputError(
            f"{name} must be real numbers shaped (frames,) or (frames, channels); got {values.dtype} {values.shape}"
        )
    values = values.reshape(len(values), -1)
    if values.shape[1] > min(MAX_CHANNELS, max(len(values), _MOST_CHANNELS_IN_FEW_FRAMES)):
        raise InputError(f"{name} is shaped {values.shape}. Time must come first, with up to {MAX_CHANNELS} channels")
    return Samples(values, float(rate), tuple(map(str, getattr(signal, "columns", ()))))


def _side_by_side(first: Samples, second: Samples, what: str) -> Samples:
    if first.frames != second.frames:
        raise InputError(f"{what} need the same number of rows; got {first.frames} and {second.frames}")
    names = first.names + second.names
    named = len(set(names)) == first.channels + second.channels
    return Samples(np.hstack([first.values, second.values]), first.rate, names if named else ())


def _numbers(start: int, stop: int) -> str:
    """Columns as the command line lists them."""
    return ",".join(str(k + 1) for k in range(start, stop))


def _shaped_as(given: ArrayLike, values: Array) -> Array:
    return values[:, 0] if np.ndim(given) == 1 and values.shape[1] == 1 else values


def _loaded(model: SystemLike) -> ChannelModel | Trajectory:
    if isinstance(model, str | os.PathLike):
        return read_saved(Path(model))
    return model if isinstance(model, Trajectory) else as_model(model)


def _last(saved: ChannelModel | Trajectory) -> ChannelModel:
    return saved[-1] if isinstance(saved, Trajectory) else saved


def _run(graph: Graph, sources: dict[str, Samples], sinks: tuple[str, ...], labels: dict[str, str]) -> Result:
    """Errors name the function's arguments, where the command's name its flags."""
    own = {("nodes", name, key): key for name, node in graph.description.nodes.items() for key in node}
    graph.description.labels = own | {("nodes", *place.split(".")): label for place, label in labels.items()}
    return run_on_arrays(graph, sources, sinks)


def _filtered(
    kind: str, saved: ChannelModel | Trajectory, signal: ArrayLike, rate: float | None, keys: dict[str, Any]
) -> tuple[Array, Result]:
    rate = _last(saved).rate if rate is None else rate
    if rate is None and (timed := [key for key in keys if key.endswith(("_ms", "_s", "_hz"))]):
        raise InputError(f"{timed[0]} needs a rate, and this model has none: give rate=")
    given: Any = _samples(signal, "the signal", 1.0 if rate is None else rate)
    with _folder() as folder:
        save_model(saved, folder / "model.npz")
        graph = audio.filter_graph(kind, folder / "model.npz", given, _UNUSED, **keys)
        result = _run(graph, {"input": given}, ("output",), {"filter.in": "the signal"})
    return _shaped_as(signal, result.outputs["output"]), result


def _one_speaker_a_channel(model: ChannelModel) -> ChannelModel:
    """A response with a channel for each of the signal's, read as the command reads such a file."""
    return ChannelModel(Fir(model.taps() * np.eye(model.outputs)), model.delay, model.rate)


def _curve_file(curve: Any, name: str, folder: Path) -> Any:
    if curve is None or isinstance(curve, str | os.PathLike):
        return curve
    np.savetxt(folder / f"{name}.txt", as_curve(curve, name), "%.17g")
    return folder / f"{name}.txt"


def _learned_correction(
    channel: ChannelModel, signal: ArrayLike, rate: float, keys: dict[str, Any], folder: Path
) -> tuple[Array, Result]:
    import soundfile

    taps, own_rate = np.pad(channel.taps(), ((channel.delay, 0), (0, 0), (0, 0))), channel.rate or rate
    if own_rate != round(own_rate) or np.iscomplexobj(taps):
        raise InputError("a simulated channel must be real, and at a whole number of frames a second")
    apart = channel.inputs == channel.outputs and not np.any(taps * (1 - np.eye(channel.inputs)))
    responses = [np.diagonal(taps, axis1=1, axis2=2)] if apart else list(taps.transpose(2, 0, 1))
    paths = [folder / f"response_{k + 1}.wav" for k in range(len(responses))]
    for path, response in zip(paths, responses, strict=True):
        soundfile.write(path, response, round(own_rate), "DOUBLE")
    given: Any = _samples(signal, "the signal", rate)
    noise = {"snr_db": keys.pop("snr_db", None)}
    graph = correct_graph(given, {"path": paths[0] if apart else paths} | noise, keys, drive=_UNUSED)
    result = _run(graph, {"program": given}, ("drive",), {"channel.path": "model"})
    return _shaped_as(signal, result.outputs["drive"][: given.frames]), result


def _warn_of_no_correction(result: Result, given: Samples) -> None:
    """What the command's summary would show, and an array does not."""
    nodes = result.summary["nodes"].values()
    if any(str(node.get("state")).startswith("passing") for node in nodes):
        message = "the model's error is too high for it to be trusted, so the signal was left as it is: see trust_db"
        warnings.warn(message, StreamflowWarning, stacklevel=3)
    if any(node.get("limited_frames") for node in nodes) and np.abs(given.values).max() > 1:
        message = "the signal passes full scale, which is 1, and was limited to it: scale it, or give limiter=False"
        warnings.warn(message, StreamflowWarning, stacklevel=3)
