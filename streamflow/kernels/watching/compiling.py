"""How the many small steps of this kernel are compiled."""

from typing import Any, cast

import numba

from streamflow.kernels.jit import F


def step(function: F) -> F:
    """For a function that only kernels call, and that allocates nothing.

    It gets no entry point for Python, no cache of its own and no reference counts: less to compile.
    """
    jit: Any = numba.njit
    return cast(F, jit(error_model="numpy", no_cpython_wrapper=True, no_cfunc_wrapper=True, _nrt=False)(function))
