"""Memory that two processes share by a name, and that is gone once both have ended."""

import contextlib
import mmap
import os
import secrets
import sys
import tempfile
from collections.abc import Iterator


@contextlib.contextmanager
def offered(size: int) -> Iterator[tuple[str, mmap.mmap]]:
    """A name and zeroed memory. The other process must call `attached` before the block ends."""
    if sys.platform == "win32":  # which cannot delete a mapped file, and needs none
        name = f"streamflow-{secrets.token_hex(16)}"
        yield name, attached(name, size)
        return
    folder = "/dev/shm" if os.access("/dev/shm", os.W_OK) else None
    with tempfile.NamedTemporaryFile(prefix="streamflow-", dir=folder) as file:
        file.write(bytes(size))  # so that the callback never touches a page for the first time
        file.flush()
        yield file.name, attached(file.name, size)


def attached(name: str, size: int) -> mmap.mmap:
    if sys.platform == "win32":
        return mmap.mmap(-1, size, tagname=name)
    with open(name, "r+b") as file:
        return mmap.mmap(file.fileno(), size)
