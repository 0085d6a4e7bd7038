"""Values between this process and its worker. Large arrays travel beside the pickle, so no copy holds the GIL."""

import io
import pickle
import struct
from typing import IO, Any

import numpy as np

from streamflow.arrays import Array

Packed = list[Any]  # the pickle, then the buffers that it refers to
_COUNT = struct.Struct("<Q")


def _frozen(array: Array) -> Array:
    array.flags.writeable = False
    return array


class _Pickler(pickle.Pickler):
    def reducer_override(self, value: Any) -> Any:
        """NumPy keeps the read-only flag of contiguous arrays alone, and Numba compiles anew if one loses it."""
        if type(value) is np.ndarray and not value.flags.writeable and not value.flags.forc:
            return _frozen, (value.copy(),)
        return NotImplemented


def pack(value: Any) -> Packed:
    buffers: list[pickle.PickleBuffer] = []
    text = io.BytesIO()
    _Pickler(text, 5, buffer_callback=buffers.append).dump(value)
    return [text.getbuffer(), *(buffer.raw() for buffer in buffers)]


def unpack(parts: Packed) -> Any:
    return pickle.loads(parts[0], buffers=parts[1:])


def as_if_sent(value: Any) -> Any:
    """A copy that is laid out in memory as the other process would have it."""
    return unpack([np.frombuffer(part, np.uint8).copy() for part in pack(value)])


def send(pipe: IO[bytes], number: int, parts: Packed) -> None:
    pipe.write(struct.pack(f"<{len(parts) + 2}Q", number, len(parts), *map(len, parts)))
    for part in parts:
        pipe.write(part)
    pipe.flush()


def receive(pipe: IO[bytes]) -> tuple[int, Packed]:
    """Raises EOFError once the other side has gone."""

    def exactly(size: int) -> Array:
        part = np.empty(size, np.uint8)
        if size and pipe.readinto(part) != size:  # type: ignore[attr-defined]
            raise EOFError
        return part

    number, count = exactly(2 * _COUNT.size).view("<u8").tolist()
    return number, [exactly(size) for size in exactly(count * _COUNT.size).view("<u8").tolist()]
