"""Lets several processes fill one cache of kernels side by side. This module does not load Numba.

Numba's cache is not safe when two processes save one kernel for different types. So a kernel is looked up, compiled and
saved under a lock on one byte of a file in the cache. A process that had to wait then finds the kernel ready. Kernels
call each other in no circle, so the locks cannot either, and the system frees those of a process that dies.
"""

import contextlib
import functools
import os
import sys
import threading
import time
import zlib
from collections.abc import Callable, Iterator

if sys.platform != "win32":
    import fcntl

_PATIENCE_S = 60.0  # no kernel takes this long to compile, so the process that holds it has been suspended
_LOOK_EVERY_S = 0.02

on_compiling: list[Callable[[str], None]] = []
"""Each is told the cache's folder whenever a kernel is not found there."""
saving = threading.Lock()
"""Held while a kernel is saved: a process that ends between its two files could leave an outdated one in force."""


@functools.cache
def _lock_file(folder: str) -> int:
    """It stays open, since closing it would free all of this process's locks."""
    return os.open(os.path.join(folder, "turns.lock"), os.O_RDWR | os.O_CREAT, 0o666)


def take(folder: str, name: str, patience_s: float = 0.0) -> bool:
    """Lock this name against other processes. False if another keeps it for so long, or if there are no locks."""
    if sys.platform == "win32":
        return False
    deadline = time.monotonic() + patience_s
    try:
        file = _lock_file(folder)
        while True:
            with contextlib.suppress(BlockingIOError, PermissionError):
                fcntl.lockf(file, fcntl.LOCK_EX | fcntl.LOCK_NB, 1, _place(name))
                return True
            if time.monotonic() >= deadline:
                return False
            time.sleep(_LOOK_EVERY_S)
    except OSError:
        return False


def release(folder: str, name: str) -> None:
    fcntl.lockf(_lock_file(folder), fcntl.LOCK_UN, 1, _place(name))


def _place(name: str) -> int:
    return zlib.crc32(name.encode()) >> 2


@contextlib.contextmanager
def turn(folder: str, name: str) -> Iterator[None]:
    """Wait until no other process works on this kernel, and keep them waiting meanwhile."""
    is_held = take(folder, name, _PATIENCE_S)
    try:
        yield
    finally:
        if is_held:
            release(folder, name)
