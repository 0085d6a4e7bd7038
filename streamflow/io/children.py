"""Python processes of our own that are spoken to through pipes, and end when those close."""

import os
import subprocess
import sys
from collections.abc import Mapping


def start_module(module: str, environment: Mapping[str, str] = {}, quiet: bool = False) -> subprocess.Popen[bytes]:
    """Run a module with this process's import path. It has its own session, so Ctrl-C reaches the parent alone."""
    path = os.pathsep.join(os.path.abspath(entry) for entry in sys.path)
    return subprocess.Popen(
        [sys.executable, "-P", "-m", module],
        stdin=subprocess.PIPE,
        stdout=subprocess.PIPE,
        stderr=subprocess.DEVNULL if quiet else None,
        env={**os.environ, **environment, "PYTHONPATH": path},
        start_new_session=True,
    )


def usable_cores() -> int:
    return len(os.sched_getaffinity(0)) if hasattr(os, "sched_getaffinity") else os.cpu_count() or 1
