"""Reads a file that should be small, without being held up by one that is huge or endless."""

from pathlib import Path

from streamflow.errors import InputError


def read_small_file(path: Path, max_bytes: int, what: str) -> bytes:
    """`what` names its kind in the refusal, as in "a curve"."""
    try:
        with path.open("rb") as file:
            data = file.read(max_bytes + 1)
    except OSError as error:
        raise InputError(f"cannot read {path}: {error.strerror}") from None
    if len(data) > max_bytes:
        raise InputError(f"{path} is too large for {what}: the limit is {max_bytes / (1 << 20):g} MiB")
    return data
