"""Other processes that compile the kernels of a run that learns, while this one compiles those that it needs first."""

import contextlib
import subprocess
import threading
from collections.abc import Iterator

from streamflow.io.children import start_module, usable_cores
from streamflow.kernels import turns
from streamflow.runtime.plan import Plan
from streamflow.stages.identification.tib_identifier import TibIdentifier

SUBJECTS = "STREAMFLOW_COMPILE"
"""The variable that tells a compiler its subjects."""
_ORDER = "tib", "reduction", "fit", "fir"  # the run compiles `fir` early itself, so that is only for a core to spare
_LEADER = "the process that starts compilers"
_ENDING_S = 2.0  # a compiler ends as soon as it has loaded Python and has no file half saved
_leading = threading.Lock()


def subjects_of(plan: Plan) -> list[str]:
    """The functions of `stages.identification.loading` whose kernels the run will need."""
    needed = set()
    for node in plan.nodes.values():
        if isinstance(node.stage, TibIdentifier):
            params = node.stage.params
            needed |= {"fir"} | ({"fit"} if params.refresh_s else set())
            if params.may_use_tib:
                needed |= {"tib"} | ({"reduction"} if params.refresh_s else set())
    return [subject for subject in _ORDER if subject in needed]


@contextlib.contextmanager
def compiling_in_parallel(subjects: list[str]) -> Iterator[None]:
    """At the first kernel that is not in the cache, start a compiler on each other core. They end with this block.

    Of the runs that share a cache, only one does so at a time. Nothing depends on the compilers: a kernel that they
    have not finished is compiled here when it is needed.
    """
    count = min(usable_cores() - 1, len(subjects))
    with contextlib.ExitStack() as ending:
        asked = threading.Lock()

        def start(folder: str) -> None:
            if not asked.acquire(blocking=False) or not _leading.acquire(blocking=False):
                return
            ending.callback(_leading.release)
            if turns.take(folder, _LEADER):
                ending.callback(turns.release, folder, _LEADER)
                for k in range(count):
                    own = {SUBJECTS: " ".join(subjects[k::count])}
                    with contextlib.suppress(OSError):
                        ending.callback(_end, start_module("streamflow.runtime.compiler_main", own, quiet=True))

        if count > 0:
            turns.on_compiling.append(start)
            ending.callback(turns.on_compiling.remove, start)
        yield


def _end(process: subprocess.Popen[bytes]) -> None:
    with process:
        try:
            process.communicate(timeout=_ENDING_S)
        except subprocess.TimeoutExpired:
            process.kill()
