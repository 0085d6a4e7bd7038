"""The model file: an `.npz` of plain arrays with a JSON header. `docs/formats.md` describes it.

A trajectory is the file of its last model, with members named `trajectory_...` that have a version of their own.
The places of a walk are whole models too, in members named `place1_...`, `place2_...`.
"""

import contextlib
import json
import os
from collections.abc import Iterator
from pathlib import Path
from typing import Any

import numpy as np

from streamflow.arrays import Array
from streamflow.errors import InputError
from streamflow.io.archive import MAX_UNPACKED_BYTES, read_arrays
from streamflow.io.atomic import replacing
from streamflow.lti.channel import MAX_PLACES, ChannelModel
from streamflow.lti.conversion import SystemLike, as_model
from streamflow.lti.systems import Fir, StateSpace
from streamflow.lti.trajectory import Trajectory, packed, unpacked

FORMAT, VERSION = "streamflow-model", 1
TRAJECTORY_VERSION = 1
MAX_DELAY = 1 << 24
_VECTORS = ("input_offset", "output_offset", "input_level", "noise_level", "input_spectrum", "uncertainty")
_NUMBER, _NOTHING = (int, float), (type(None),)
_HEADER = {
    "delay": (int,),
    "rate": _NUMBER + _NOTHING,
    "error_db": _NUMBER + _NOTHING,
    "drift_ppm": _NUMBER,
    "input_names": (list,),
    "output_names": (list,),
}


def model_arrays(model: ChannelModel) -> dict[str, Array]:
    """The members of a model's file."""
    system = model.system
    header = {"format": FORMAT, "version": VERSION} | {key: getattr(model, key) for key in _HEADER}
    matrices = {"taps": system.taps} if isinstance(system, Fir) else {k: getattr(system, k.lower()) for k in "ABCD"}
    text = json.dumps(header, default=lambda number: number.item())
    arrays = {"header": np.array(text), **matrices, **{key: getattr(model, key) for key in _VECTORS}}
    for number, place in enumerate(model.places, 1):
        arrays |= {f"place{number}_{name}": array for name, array in model_arrays(place).items()}
    return arrays


def write_arrays(path: Path, arrays: dict[str, Any]) -> None:
    with replacing(path) as temporary, temporary.open("wb") as file:
        np.savez(file, **arrays)


def _trajectory_arrays(trajectory: Trajectory) -> dict[str, Array]:
    if not len(trajectory) or trajectory.nbytes > MAX_UNPACKED_BYTES * 3 // 4:
        raise InputError(f"a trajectory must have a model and take at most 1.5 GiB; got {trajectory.nbytes:,} bytes")
    own = {"version": np.array(TRAJECTORY_VERSION), **packed(trajectory)}
    return model_arrays(trajectory[-1]) | {f"trajectory_{name}": array for name, array in own.items()}


def save_model(model: SystemLike | Trajectory, path: str | os.PathLike[str]) -> None:
    """Write a model file. An existing one is replaced only once the new one is whole."""
    model = model if isinstance(model, Trajectory) else as_model(model)
    write_arrays(Path(path), _trajectory_arrays(model) if isinstance(model, Trajectory) else model_arrays(model))


def load_model(path: str | os.PathLike[str]) -> ChannelModel:
    """Read a model file of this or any earlier version. Of a trajectory, this is the last model."""
    return model_from_arrays(read_arrays(Path(path), "model file"), Path(path))


def load_trajectory(path: str | os.PathLike[str]) -> Trajectory:
    """Read a model file as it moved. One that holds a single model gives a trajectory of that model alone."""
    saved = load_saved(Path(path))
    return saved if isinstance(saved, Trajectory) else Trajectory([saved], [0])


def load_saved(path: Path) -> ChannelModel | Trajectory:
    """What was given to `save_model`."""
    arrays = read_arrays(path, "model file")
    last = model_from_arrays(arrays, path)
    if "trajectory_version" not in arrays:
        return last
    if (version := arrays["trajectory_version"].tolist()) != TRAJECTORY_VERSION:
        raise InputError(
            f"{path} has trajectory version {str(version)[:40]}, and this streamflow reads {TRAJECTORY_VERSION}. "
            "Upgrade streamflow."
        )
    with _blaming(path):
        trajectory = unpacked(last, *(arrays[f"trajectory_{name}"] for name in ("starts", "legs", "values")))
        _check_delay(trajectory.delay)
        return trajectory


@contextlib.contextmanager
def _blaming(path: Path) -> Iterator[None]:
    try:
        yield
    except KeyError as error:
        raise InputError(f"{path} is damaged: it has no {error}") from None
    except InputError as error:
        raise InputError(f"{path} is damaged: {error}") from None


def _check_delay(delay: int) -> None:
    if delay > MAX_DELAY:
        raise InputError(f"its delay is over the limit of {MAX_DELAY} samples")


def _header(arrays: dict[str, Array], path: Path) -> dict[str, Any]:
    try:
        header = json.loads(str(arrays["header"]))
        version = int(header["version"]) if header["format"] == FORMAT else 0
    except (KeyError, TypeError, ValueError, OverflowError, RecursionError):
        version = 0
    if version < 1:
        hint = " It holds a bare system: `streamflow reduce` makes a model of it." if "A" in arrays else ""
        raise InputError(f"{path} is not a streamflow model file.{'' if 'header' in arrays else hint}")
    if version > VERSION:
        raise InputError(
            f"{path} has format version {version}, and this streamflow reads up to {VERSION}. Upgrade streamflow."
        )
    return dict(header)


def model_from_arrays(arrays: dict[str, Array], path: Path) -> ChannelModel:
    places: list[ChannelModel] = []
    while (prefix := f"place{len(places) + 1}_") + "header" in arrays and len(places) <= MAX_PLACES:
        own = {name.removeprefix(prefix): array for name, array in arrays.items() if name.startswith(prefix)}
        places.append(_one_model(own, path))
    return _one_model(arrays, path, tuple(places))


def _one_model(arrays: dict[str, Array], path: Path, places: tuple[ChannelModel, ...] = ()) -> ChannelModel:
    header = _header(arrays, path)
    with _blaming(path):
        for key, kinds in _HEADER.items():
            if not isinstance(header[key], kinds) or (isinstance(header[key], float) and not np.isfinite(header[key])):
                raise InputError(f"its {key} is {str(header[key])[:40]}")
        _check_delay(header["delay"])
        fields: dict[str, Any] = {key: header[key] for key in _HEADER} | {key: arrays[key] for key in _VECTORS}
        fields |= {key: tuple(map(str, header[key])) for key in ("input_names", "output_names")}
        system = Fir(arrays["taps"]) if "taps" in arrays else StateSpace(*(arrays[k] for k in "ABCD"))
        return ChannelModel(system, **fields, places=places)
