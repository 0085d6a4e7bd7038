"""Models in forms that other tools load. Each writer returns figures for the summary."""

from pathlib import Path
from typing import Any

import numpy as np
from scipy.io import savemat

from streamflow.errors import InputError
from streamflow.io.atomic import replacing
from streamflow.io.audio.writer import encoding_for, write_audio
from streamflow.io.models.model_file import write_arrays
from streamflow.lti.channel import ChannelModel

_SUFFIXES = {".npz", ".npy", ".mat", ".json", ".csv", ".tsv", ".txt", ".yaml", ".yml", ".wav", ".flac"}


def check_suffix(path: Path, what: str, *fitting: str) -> None:
    """Refuse a name that promises another format. One that promises none may hold anything."""
    if path.suffix.lower() in _SUFFIXES.difference(fitting):
        raise InputError(f"{path} cannot hold {what}. End its name in {' or '.join(fitting)}.")


def write_state_space(model: ChannelModel, path: Path) -> dict[str, Any]:
    """An `.npz` with `A B C D delay`, or a `.mat` with those."""
    check_suffix(path, "a state-space system", ".npz", ".mat")
    system = model.system.to_state_space()
    arrays = {"A": system.a, "B": system.b, "C": system.c, "D": system.d, "delay": model.delay}
    if path.suffix.lower() == ".mat":
        with replacing(path) as temporary, temporary.open("wb") as file:
            savemat(file, arrays | {"delay": float(model.delay)})  # MATLAB's arithmetic on integers rounds
    else:
        write_arrays(path, arrays)
    return {"order": system.order, "delay_frames": model.delay}


def write_response(model: ChannelModel, path: Path) -> dict[str, Any]:
    """The impulse response from lag 0, bulk delay included.

    `.npy` is shaped (time, outputs, inputs). Audio and text have one channel for each pair: all of the first input's
    outputs, then the second's. A model whose channels do not mix has just one for each channel.
    """
    taps = np.pad(model.taps(), ((model.delay, 0), (0, 0), (0, 0)))
    suffix = path.suffix.lower()
    if suffix == ".npy":
        with replacing(path) as temporary, temporary.open("wb") as file:
            np.save(file, taps)
        return {"taps": len(taps)}
    if not model.system.is_real:
        raise InputError(f"the model is complex, which only .npy can hold: {path} cannot")
    separate = np.array_equal(np.any(taps, axis=0), np.eye(model.inputs))
    columns = np.diagonal(taps, axis1=1, axis2=2) if separate else taps.transpose(0, 2, 1).reshape(len(taps), -1)
    if suffix in (".txt", ".csv"):
        with replacing(path) as temporary:
            np.savetxt(temporary, columns, "%.17g", "," if suffix == ".csv" else " ")
    elif not model.rate or model.rate != round(model.rate):
        raise InputError(f"the model has no whole-number rate, so {path} cannot be audio. Write .npy or .txt instead.")
    elif encoding_for(path, None)[1] != "FLOAT":
        raise InputError(f"{path} cannot hold a response exactly. Write .wav, .npy or .txt instead.")
    else:
        write_audio(path, columns, model.rate)
    return {"taps": len(taps), "channels": columns.shape[1]}
