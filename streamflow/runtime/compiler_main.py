"""A process that puts the kernels of some subjects in the cache. It ends early when its standard input closes."""

import os
import threading

from streamflow.kernels import turns
from streamflow.runtime.compilers import SUBJECTS

_NICENESS = 2  # the run comes first, as it may be playing


def _end_with_the_run() -> None:
    os.read(0, 1)
    with turns.saving:
        os._exit(0)


def main() -> None:
    threading.Thread(target=_end_with_the_run, daemon=True).start()
    os.nice(_NICENESS)
    os.dup2(2, 1)  # nobody reads the pipe, so what Numba may print must not fill it
    from streamflow.stages.identification import loading

    for subject in os.environ[SUBJECTS].split():
        getattr(loading, subject)()


if __name__ == "__main__":
    main()
