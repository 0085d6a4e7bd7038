"""Second-order sections, as `scipy.signal.sosfilt` takes them."""

import json
from pathlib import Path
from typing import Any

import numpy as np

from streamflow.arrays import Array
from streamflow.errors import InputError
from streamflow.io.atomic import replacing
from streamflow.io.exports.bank import FilterBank
from streamflow.io.exports.responses import check_suffix
from streamflow.io.models.model_file import write_arrays
from streamflow.lti.channel import ChannelModel

MAX_DELAY_IN_SECTIONS = 8192
_PASS, _ONE_LATER, _TWO_LATER = np.eye(3, 6) + np.eye(1, 6, 3)


def check_sections(model: ChannelModel, path: Path) -> None:
    """Refuse what cannot be written, before the work of reducing it."""
    check_suffix(path, "sections", ".npy", ".npz", ".json", ".csv", ".txt")
    suffix = path.suffix.lower()
    if suffix not in (".npy", ".npz", ".json") and (model.inputs, model.outputs) != (1, 1):
        raise InputError(f"{path} can hold the sections of one channel only. Write .npy, .npz or .json instead.")
    if model.delay > MAX_DELAY_IN_SECTIONS:
        raise InputError(
            f"a delay of {model.delay} samples is over the limit of {MAX_DELAY_IN_SECTIONS} for sections. "
            "Leave it out with --no-delay."
        )


def write_sections(bank: FilterBank, path: Path) -> dict[str, Any]:
    """The rows, with the delay as further sections.

    The array is (sections, 6) for one channel, (channels, sections, 6) for channels that do not mix, and otherwise
    (outputs, inputs, sections, 6).
    """
    delays = {key: _delay_sections(each.delay) for key, each in bank.paths.items()}
    cascades = {key: np.vstack([np.asarray(each.sos), delays[key]]) for key, each in bank.paths.items()}
    count = max(map(len, cascades.values()))
    sos = np.tile(_PASS, (bank.outputs, bank.inputs, count, 1))
    sos[:, :, 0, 0] = 0
    for (i, j), rows in cascades.items():
        sos[i, j, : len(rows)] = rows
    if not bank.mixes:
        sos = sos[0, 0] if bank.inputs == 1 else sos[range(bank.inputs), range(bank.inputs)]
    _write_array(sos, path, path.suffix.lower())
    return {"sections": count, "delay_sections": max(map(len, delays.values())), "shape": sos.shape} | bank.figures


def _delay_sections(delay: int) -> Array:
    return np.reshape([_TWO_LATER] * (delay // 2) + [_ONE_LATER] * (delay % 2), (-1, 6))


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
