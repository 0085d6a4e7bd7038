"""Reading `.npz` files that may be damaged or hostile: no pickles, and a limit on what they unpack to."""

import math
import zipfile
from pathlib import Path

import numpy as np

from streamflow.arrays import Array
from streamflow.errors import InputError

MAX_UNPACKED_BYTES = 1 << 31


def _member(archive: zipfile.ZipFile, entry: zipfile.ZipInfo) -> Array:
    with archive.open(entry) as file:
        wide = np.lib.format.read_magic(file) != (1, 0)
        shape, _, kind = (np.lib.format.read_array_header_2_0 if wide else np.lib.format.read_array_header_1_0)(file)
        if kind.hasobject:
            raise ValueError(f"{entry.filename} holds pickled objects, which are never loaded")
        if math.prod(shape) * kind.itemsize > entry.file_size:
            raise ValueError(f"{entry.filename} is shorter than its shape {shape}")
    with archive.open(entry) as file:
        return np.lib.format.read_array(file, allow_pickle=False)


def read_arrays(path: Path, what: str) -> dict[str, Array]:
    """Every array in the file. `what` names the kind of file expected, for the error."""
    try:
        with zipfile.ZipFile(path) as archive:
            entries = [entry for entry in archive.infolist() if entry.filename.endswith(".npy")]
            if sum(entry.file_size for entry in entries) > MAX_UNPACKED_BYTES:
                raise ValueError(f"it unpacks to more than {MAX_UNPACKED_BYTES >> 30} GiB")
            return {entry.filename.removesuffix(".npy"): _member(archive, entry) for entry in entries}
    except (FileNotFoundError, IsADirectoryError, PermissionError) as error:
        raise InputError(f"cannot read {path}: {error.strerror}") from None
    except Exception as error:  # zipfile, zlib and NumPy's header parser each fail in their own ways
        raise InputError(f"{path} is not a {what}, or is damaged: {error}") from None
