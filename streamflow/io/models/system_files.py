"""Other tools' systems: responses as audio or `.npy`, sections as `.npy`, matrices as `.npz` or `.mat`."""

import math
import warnings
import zipfile
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path
from typing import Any

import numpy as np

from streamflow.arrays import Array
from streamflow.errors import InputError
from streamflow.io.archive import MAX_UNPACKED_BYTES, read_arrays
from streamflow.io.atomic import replacing
from streamflow.io.audio.reader import MAX_RESPONSE_FRAMES, is_audio, read_response
from streamflow.io.models.model_file import MAX_DELAY, load_saved, model_from_arrays, write_arrays
from streamflow.lti.channel import ChannelModel
from streamflow.lti.continuous import ContinuousSystem
from streamflow.lti.conversion import as_model
from streamflow.lti.conversion.objects import as_continuous
from streamflow.lti.conversion.sequences import are_sections
from streamflow.lti.systems import MAX_SHIFT_STATES, Fir, StateSpace
from streamflow.lti.trajectory import Trajectory

MAX_CHANNEL_PAIRS = 4096
_KEYS = {"a", "b", "c", "d", "e", "dt", "ts", "rate", "delay"}


def read_saved(path: Path) -> ChannelModel | Trajectory:
    """The trajectory in a model file that holds one, and otherwise the file's discrete-time system."""
    system = read_system(path)
    if isinstance(system, ContinuousSystem):
        raise InputError(f"{path} holds a continuous-time system: `streamflow reduce --rate` makes a model of it")
    holds_trajectory = zipfile.is_zipfile(path) and "trajectory_version" in read_arrays(path, "model file")
    return load_saved(path) if holds_trajectory else system


def read_system(path: Path, continuous: bool | None = None) -> ChannelModel | ContinuousSystem:
    """The model in a model file, or one made of a response, of sections or of a state-space system.

    An audio file has one input, and an output for each channel. Leading zeros of a response become the delay.
    Matrices with no sampling time are continuous-time if only so are they stable, unless `continuous` says which.
    """
    system = _read(path, continuous)
    if continuous is not None and continuous != isinstance(system, ContinuousSystem):
        raise InputError(f"{path} holds a {'discrete' if continuous else 'continuous'}-time system, and says so")
    return system


def write_continuous(system: ContinuousSystem, path: Path) -> None:
    """The four matrices and a sampling time of 0, for MATLAB if the name ends in .mat, or else as a NumPy archive."""
    from scipy import io

    arrays = {"A": system.a, "B": system.b, "C": system.c, "D": system.d, "dt": 0.0}
    if path.suffix.lower() != ".mat":
        write_arrays(path, arrays)
        return
    with replacing(path) as temporary, temporary.open("wb") as file:
        io.savemat(file, arrays)


def _read(path: Path, continuous: bool | None) -> ChannelModel | ContinuousSystem:
    try:
        with path.open("rb") as file:
            magic = file.read(6)
    except OSError as error:
        raise InputError(f"cannot read {path}: {error.strerror}") from None
    if magic[:2] == b"PK":
        arrays = read_arrays(path, "NumPy archive")
        return model_from_arrays(arrays, path) if "header" in arrays else _state_space_model(arrays, path, continuous)
    if magic == b"\x93NUMPY":
        array = _read_npy(path)
        with _blaming(path):
            if array.dtype.kind in "iufc" and are_sections(array):
                return as_model(array)
        return _response_model(array, None, path)
    if magic == b"MATLAB" or path.suffix.lower() == ".mat":
        return _state_space_model(_read_mat(path), path, continuous)
    if is_audio(path):
        return _response_model(*read_response(path), path)
    raise InputError(
        f"{path} is {'not a kind of file that holds a system' if magic else 'empty'}: expected a model, an audio file, "
        "an .npy response, or an .npz or .mat with A, B, C and D"
    )


def _read_npy(path: Path) -> Array:
    try:
        return np.load(
            path, mmap_mode="r", allow_pickle=False
        )  # mapped, so that its shape is checked before it is read
    except Exception as error:  # NumPy's header parser fails in many ways
        raise InputError(f"{path} is damaged, or does not hold plain numbers: {error}") from None


def _response_model(taps: Array, rate: float | None, path: Path) -> ChannelModel:
    if not 1 <= taps.ndim <= 3 or not taps.size or taps.dtype.kind not in "iufc":
        raise InputError(
            f"{path} must hold numbers shaped (time, outputs, inputs); it holds {taps.dtype} shaped {taps.shape}"
        )
    pairs = math.prod(taps.shape[1:])
    if len(taps) > MAX_RESPONSE_FRAMES or pairs > MAX_CHANNEL_PAIRS or 8 * taps.size > MAX_UNPACKED_BYTES:
        raise InputError(
            f"{path} is shaped {taps.shape}. Time must come first; the limits are {MAX_RESPONSE_FRAMES} taps, "
            f"{MAX_CHANNEL_PAIRS} outputs x inputs and {MAX_UNPACKED_BYTES >> 30} GiB"
        )
    if max(taps.shape[1:], default=0) > max(len(taps), 16):
        raise InputError(f"{path} is shaped {taps.shape}, with more channels than taps. Time must come first")
    # One zero stays as lag 0, so a response that merely has no direct term is not taken for a delayed one.
    delay = max(0, int(np.argmax(taps.reshape(len(taps), -1).any(axis=1))) - 1)
    with _blaming(path):
        return ChannelModel(Fir(np.array(taps[delay:])), delay, rate)


@contextmanager
def _blaming(path: Path) -> Iterator[None]:
    try:
        yield
    except InputError as error:
        raise InputError(f"{path}: {error}") from None


def _read_mat(path: Path) -> dict[str, Any]:
    """The variables that can belong to a system, which may also be the fields of the file's one struct."""
    from scipy import io

    try:
        with warnings.catch_warnings(action="ignore"):
            listed = io.whosmat(path, appendmat=False)
            wanted = [entry for entry in listed if entry[0].lower() in _KEYS]
            structs = [entry for entry in listed if entry[1:] == ((1, 1), "struct")]
            nested = len(structs) == 1 and not any(name.lower() == "a" for name, _, _ in wanted)
            for name, shape, _ in wanted:
                _check_size(name, shape)
            names = [entry[0] for entry in (structs if nested else wanted)]
            found = io.loadmat(path, appendmat=False, variable_names=names)
        if nested:
            return {field: found[names[0]][0, 0][field] for field in found[names[0]].dtype.names or ()}
        return {name: found.get(name) for name, _, _ in listed}
    except NotImplementedError:
        raise InputError(f"{path} is a MATLAB 7.3 file: save it with save(name, 'A', 'B', 'C', 'D', '-v7')") from None
    except InputError as error:
        raise InputError(f"{path}: {error}") from None
    except Exception as error:  # SciPy's parser fails in many ways
        raise InputError(
            f"cannot read {path} as a MATLAB file of plain matrices ({error}). Save A, B, C and D with the option '-v7'"
        ) from None


def _state_space_model(
    variables: dict[str, Any], path: Path, continuous: bool | None
) -> ChannelModel | ContinuousSystem:
    from streamflow.lti.balancing.square_roots import looks_continuous

    # Upper case wins, where a file has both `A` and some other `a`.
    known = {name.lower(): variables[name] for name in sorted(variables, reverse=True) if name.lower() in _KEYS}
    if missing := [key.upper() for key in "abc" if key not in known]:
        held = ", ".join(sorted(variables)[:12]) or "nothing"
        raise InputError(f"{path} has no {', '.join(missing)}: a system needs the matrices A, B and C. It holds {held}")
    with _blaming(path):
        numbers = {key: _numbers(value, key) for key, value in known.items()}
        system, step = _state_space(numbers), _scalar(numbers, "dt" if "dt" in numbers else "ts")
        if step is None and "rate" not in numbers and "delay" not in numbers:
            continuous = looks_continuous(system.poles()) if continuous is None else continuous
        else:
            continuous = step == 0
        if continuous and _delay(numbers):
            raise InputError("a continuous-time system cannot have a delay in samples")
        return as_continuous(system) if continuous else ChannelModel(system, _delay(numbers), _rate(numbers))


def _check_size(name: str, shape: tuple[int, ...]) -> None:
    if max(shape, default=0) > MAX_SHIFT_STATES or len(shape) > 2:
        raise InputError(
            f"{name.upper()} is shaped {shape}; it must be a matrix, with sides of up to {MAX_SHIFT_STATES}"
        )


def _numbers(value: Any, name: str) -> Array:
    _check_size(name, value.shape)
    array = value.toarray() if hasattr(value, "toarray") else value
    if array.dtype.kind not in "biufc":
        raise InputError(f"{name.upper()} does not hold numbers")
    return array


def _state_space(numbers: dict[str, Array]) -> StateSpace:
    a, b, c, d = np.atleast_2d(numbers["a"]), numbers["b"], np.atleast_2d(numbers["c"]), numbers.get("d")
    if numbers.get("e", np.zeros(0)).size and not np.array_equal(np.atleast_2d(numbers["e"]), np.eye(len(a))):
        raise InputError("it is a descriptor system (E is not the identity): multiply A and B by the inverse of E")
    if len(a) > 1 and b.shape in ((len(a),), (1, len(a))):  # a vector, which savemat writes as a row
        b = b.reshape(-1, 1)
    if d is not None and d.size <= 1 and not d.any():  # MATLAB's shorthand for no direct term
        d = None
    elif d is not None and b.ndim == 2 and b.shape[1] == 1 and d.shape in ((len(c),), (1, len(c))):
        d = d.reshape(-1, 1)
    return StateSpace(a, b, c, d)


def _scalar(numbers: dict[str, Array], key: str) -> float | None:
    if key not in numbers:
        return None
    if numbers[key].size != 1 or np.iscomplexobj(numbers[key]) or not np.isfinite(numbers[key]).all():
        raise InputError(f"{key} must be one real number")
    return float(numbers[key].item())


def _delay(numbers: dict[str, Array]) -> int:
    delay = _scalar(numbers, "delay") or 0
    if delay != int(delay) or not 0 <= delay <= MAX_DELAY:
        raise InputError(f"the delay must be a whole number of samples from 0 to {MAX_DELAY}; got {delay:g}")
    return int(delay)


def _rate(numbers: dict[str, Array]) -> float | None:
    key = "dt" if "dt" in numbers else "ts"
    step = _scalar(numbers, key)
    unspecified = step is None or step < 0 or numbers[key].dtype == bool  # MATLAB's -1, and python-control's True
    return _scalar(numbers, "rate") if unspecified or step is None else 1 / step
