"""The model file: an `.npz` of plain arrays with a JSON header. `docs/formats.md` describes it."""

import json
import os
from pathlib import Path
from typing import Any

import numpy as np

from streamflow.arrays import Array
from streamflow.errors import InputError
from streamflow.io.archive import read_arrays
from streamflow.io.atomic import replacing
from streamflow.lti.channel import ChannelModel
from streamflow.lti.systems import Fir, StateSpace

FORMAT, VERSION = "streamflow-model", 1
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
    return {"header": np.array(text), **matrices, **{key: getattr(model, key) for key in _VECTORS}}


def write_arrays(path: Path, arrays: dict[str, Any]) -> None:
    with replacing(path) as temporary, temporary.open("wb") as file:
        np.savez(file, **arrays)


def save_model(model: ChannelModel, path: str | os.PathLike[str]) -> None:
    """Write a model file. An existing one is replaced only once the new one is whole."""
    write_arrays(Path(path), model_arrays(model))


def load_model(path: str | os.PathLike[str]) -> ChannelModel:
    """Read a model file of this or any earlier version."""
    return model_from_arrays(read_arrays(Path(path), "model file"), Path(path))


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
    header = _header(arrays, path)
    try:
        for key, kinds in _HEADER.items():
            if not isinstance(header[key], kinds) or (isinstance(header[key], float) and not np.isfinite(header[key])):
                raise InputError(f"its {key} is {str(header[key])[:40]}")
        if header["delay"] > MAX_DELAY:
            raise InputError(f"its delay is over the limit of {MAX_DELAY} samples")
        fields = {key: header[key] for key in _HEADER} | {key: arrays[key] for key in _VECTORS}
        fields |= {key: tuple(map(str, header[key])) for key in ("input_names", "output_names")}
        system = Fir(arrays["taps"]) if "taps" in arrays else StateSpace(*(arrays[k] for k in "ABCD"))
        return ChannelModel(system, **fields)
    except KeyError as error:
        raise InputError(f"{path} is damaged: it has no {error}") from None
    except InputError as error:
        raise InputError(f"{path} is damaged: {error}") from None
