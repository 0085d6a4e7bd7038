"""The checkpoint file: an `.npz` of a JSON header and the bytes of its arrays. `docs/replay.md` describes it."""

import json
import math
import os
import zipfile
from collections.abc import Iterable, Iterator
from pathlib import Path
from typing import Any, BinaryIO

import numpy as np

from streamflow.errors import InputError
from streamflow.io.archive import MAX_UNPACKED_BYTES, read_arrays
from streamflow.io.atomic import replacing, sync_folder, write_failure
from streamflow.io.state.migrations import VERSION, migrated, tags_in

FORMAT = "streamflow-checkpoint"
_ARRAY_KINDS = "biufc"
_CHUNK_BYTES = 2 << 20


def write_checkpoint(path: Path, contents: dict[str, Any]) -> None:
    """Store JSON values and arrays. When this returns, they would survive a power cut."""
    arrays: list[np.ndarray] = []
    size = 0

    def reference(value: Any) -> Any:
        nonlocal size
        if isinstance(value, np.generic):
            return value.item()
        if not isinstance(value, np.ndarray) or value.dtype.kind not in _ARRAY_KINDS:
            raise TypeError(f"a checkpoint holds JSON values and arrays of numbers, not {value!r:.60}")
        arrays.append(value)
        offset = size
        size += value.nbytes
        return {"$": "array", "dtype": value.dtype.str, "shape": value.shape, "offset": offset}

    header = json.dumps({"format": FORMAT, "version": VERSION, **contents}, default=reference, separators=(",", ":"))
    if len(header) + size > MAX_UNPACKED_BYTES - 4096:
        raise write_failure(path, ValueError(f"the state is over the limit of {MAX_UNPACKED_BYTES >> 30} GiB"))
    with replacing(path) as temporary, temporary.open("wb") as file, zipfile.ZipFile(file, "w") as archive:
        text = header.encode()
        _write_member(archive, "header", len(text), [text])
        _write_member(archive, "data", size, _chunks(arrays, file))
    sync_folder(Path(os.path.realpath(path)).parent)


def _write_member(archive: zipfile.ZipFile, name: str, size: int, chunks: Iterable[bytes]) -> None:
    """An array of bytes as `np.savez` stores it, without holding all of it."""
    with archive.open(f"{name}.npy", "w", force_zip64=True) as member:
        np.lib.format.write_array_header_1_0(member, {"descr": "|u1", "fortran_order": False, "shape": (size,)})
        for chunk in chunks:
            member.write(chunk)


def _chunks(arrays: list[np.ndarray], file: BinaryIO) -> Iterator[bytes]:
    """Their bytes. The file is synced after each chunk, since one long sync would hold up a journal's short ones."""
    chunk = bytearray()
    for array in arrays:
        if len(chunk) >= _CHUNK_BYTES:
            yield bytes(chunk)
            chunk.clear()
            os.fsync(file.fileno())
        chunk += array.tobytes()
    yield bytes(chunk)


def read_checkpoint(path: Path) -> tuple[dict[str, Any], set[str]]:
    """What `write_checkpoint` was given, migrated to today's version, and the tags of the stored objects in it."""
    members = read_arrays(path, "checkpoint")
    if any(name not in members or members[name].dtype != np.uint8 for name in ("header", "data")):
        raise InputError(f"{path} is not a checkpoint")
    data = members["data"].ravel()

    def resolved(entry: dict[str, Any]) -> Any:
        if entry.get("$") != "array":
            return entry
        kind, shape, offset = np.dtype(str(entry["dtype"])), list(entry["shape"]), entry["offset"]
        if kind.kind not in _ARRAY_KINDS or not all(type(n) is int and n >= 0 for n in [*shape, offset]):
            raise ValueError("an array is described wrongly")
        return np.frombuffer(data, kind, math.prod(shape), offset).reshape(shape)

    try:
        text = members["header"].tobytes()
        _check_version(json.loads(text), path)  # first, as a later version may describe its arrays otherwise
        header = json.loads(text, object_hook=resolved)
        for key in ("graph", "inputs", "state"):
            if not isinstance(header[key], dict) or not all(isinstance(v, dict) for v in header[key].values()):
                raise ValueError(f"its {key} is not a mapping of mappings")
        header["state"] = migrated(header["state"], header["version"])
        tags = tags_in(header["state"])
    except InputError:
        raise
    except (AttributeError, KeyError, TypeError, ValueError, OverflowError, RecursionError, SyntaxError) as error:
        raise InputError(f"{path} is damaged: {error!r:.200}") from None
    return header, tags


def _check_version(header: Any, path: Path) -> None:
    version = header.get("version") if isinstance(header, dict) and header.get("format") == FORMAT else None
    if type(version) is not int or version < 1:
        raise InputError(f"{path} is not a checkpoint")
    if version > VERSION:
        raise InputError(f"{path} has format version {version}, and this streamflow reads up to {VERSION}")
