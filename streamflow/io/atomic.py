"""Outputs that appear whole or not at all."""

import contextlib
import glob
import os
import secrets
import shutil
import zlib
from collections.abc import Iterable, Iterator
from pathlib import Path

from streamflow.errors import InputError, RunError


def _is_stream(path: Path) -> bool:
    """A device or a pipe, which is written in place."""
    return os.path.exists(path) and not os.path.isfile(path) and not os.path.isdir(path)


def same_file(one: Path, other: Path) -> bool:
    """Whether writing one would change the other, through links too."""
    if _is_stream(one):
        return False
    try:
        return os.path.samefile(one, other)
    except OSError:
        return os.path.realpath(one) == os.path.realpath(other)


def why_not_writable(path: Path) -> str:
    """The reason, or "" if the path can be written. Missing folders are made on writing."""
    if os.path.isdir(path):
        return "it is a folder"
    if os.path.exists(path) and not os.access(path, os.W_OK):
        return "it is read-only"
    if _is_stream(path):
        return ""
    folder = next(parent for parent in Path(os.path.realpath(path)).parents if os.path.exists(parent))
    if not os.path.isdir(folder):
        return f"{folder} is not a folder"
    return "" if os.access(folder, os.W_OK | os.X_OK) else f"the folder {folder} is read-only"


def check_output(path: Path, inputs: Iterable[Path]) -> None:
    """Refuse an output that cannot be written or is one of the inputs, before any work is done."""
    if any(same_file(path, other) for other in inputs):
        raise InputError(f"{path} is also an input, and would be overwritten. Choose another name.")
    if reason := why_not_writable(path):
        raise InputError(f"cannot write {path}: {reason}")


def write_failure(path: Path, error: Exception) -> RunError:
    return RunError(f"cannot write {path}: {getattr(error, 'strerror', None) or error}")


def _stem(path: Path) -> str:
    """The name, cut to leave room in a temporary file's name, and still this path's own."""
    return path.name if len(path.name) <= 50 else f"{path.name[:42]}{zlib.crc32(os.fsencode(path.name)):08x}"


class PendingFile:
    """Write to `temporary`; `commit` then puts it in the place of `path`, and `discard` leaves `path` as it was."""

    def __init__(self, path: Path) -> None:
        self.path = path
        self._target = path if _is_stream(path) else Path(os.path.realpath(path))
        self.temporary = self._target
        if not _is_stream(path):
            self.temporary = self._target.with_name(f".{_stem(self._target)}.{secrets.token_hex(4)}.part")
            try:
                self._target.parent.mkdir(parents=True, exist_ok=True)
                self.temporary.touch(exist_ok=False)
            except OSError as error:
                raise write_failure(path, error) from None

    def commit(self) -> None:
        if self.temporary == self._target:
            return
        try:
            with self.temporary.open("rb+") as file:
                os.fsync(file.fileno())
            if self._target.exists():
                shutil.copymode(self._target, self.temporary)
            self.temporary.replace(self._target)
        except OSError as error:
            self.discard()
            raise write_failure(self.path, error) from None

    def discard(self) -> None:
        if self.temporary != self._target:
            self.temporary.unlink(missing_ok=True)


def remove_leftovers(path: Path) -> None:
    """Delete the temporary files of writers of `path` that were killed. No writer of it may be at work."""
    target = Path(os.path.realpath(path))
    for leftover in target.parent.glob(f".{glob.escape(_stem(target))}.{'[0-9a-f]' * 8}.part"):
        leftover.unlink(missing_ok=True)


def sync_folder(folder: Path) -> None:
    """Make a rename in this folder survive a power cut, where the system has a way to."""
    with contextlib.suppress(OSError):
        descriptor = os.open(folder, os.O_RDONLY)
        try:
            os.fsync(descriptor)
        finally:
            os.close(descriptor)


@contextlib.contextmanager
def replacing(path: Path) -> Iterator[Path]:
    """Yields the path to write to; it replaces `path` if the block ends without an error."""
    pending = PendingFile(path)
    try:
        yield pending.temporary
    except BaseException as error:
        pending.discard()
        if isinstance(error, OSError) and not isinstance(error, BrokenPipeError):
            raise write_failure(path, error) from None
        raise
    pending.commit()
