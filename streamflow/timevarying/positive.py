"""The Cholesky factor of a Hermitian positive definite system."""

from dataclasses import replace

import numpy as np

from streamflow.errors import InputError
from streamflow.kernels.varying.cholesky import cholesky_sweep
from streamflow.timevarying.diagonal import Diagonal, common_type, workspace
from streamflow.timevarying.ranks import ROUNDING, noise, peaks, size_estimate
from streamflow.timevarying.solving import square_system, warn_if_inaccurate
from streamflow.timevarying.system import TimeVaryingSystem, parts, system_of, truncation_of

_HERMITIAN = 1e-9  # the difference of the two triangles' responses over their size, at a unit diagonal
_SINGULAR = 1e14  # a condition number; rounding can leave a singular matrix this far on the positive side


def cholesky(system: TimeVaryingSystem) -> TimeVaryingSystem:
    """The causal L with `T = L @ L.adjoint()`: lower triangular, with a positive diagonal and T's causal states.

    Raises InputError unless T is Hermitian and positive definite to working precision, and warns if it is nearly
    singular.
    """
    system = square_system(system, "cholesky", "it cannot be positive definite")
    size_estimate(system)
    if (unequal := system.inputs != system.outputs).any():
        raise InputError(f"cholesky needs as many inputs as outputs at every step, unlike step {unequal.argmax()}")
    part = parts(system)[0].closed()
    diagonal = part.d.diagonal().real
    if diagonal.min(initial=1.0) <= 0:
        raise InputError(f"the system is not positive definite: diagonal entry {diagonal.argmin()} is not positive")
    roots, probes = np.sqrt(diagonal)[:, None], noise(len(diagonal))
    response, mirrored = (one @ (probes / roots) / roots for one in (system, system.adjoint()))
    if peaks(response - mirrored) > _HERMITIAN * peaks(response):
        raise InputError("cholesky needs a Hermitian system, and this one differs from its adjoint")
    kind = common_type(*part.matrices)
    gains = Diagonal.zeros(part.d.rows + part.a.rows, part.d.columns, kind)
    given = part.a.packed(kind), part.b.packed(kind), part.c.packed(kind), part.d.packed(kind)
    step, least_pivot = cholesky_sweep(*given, gains.packed(kind), workspace(part.extent, kind))
    if step >= 0:
        raise InputError(f"the system is not positive definite: step {step} has a pivot that is not positive")
    d, b = gains.split_rows(part.d.rows)
    factor, d_inverse = replace(part, b=b, d=d), d.inverse(0.0)
    whitened = factor.run(roots * probes, d_inverse=d_inverse)[0]
    solved = roots * factor.adjoint().run(whitened, d_inverse=d_inverse.adjoint())[0]
    with np.errstate(over="ignore", invalid="ignore"):
        gain = np.linalg.norm(solved) ** 2 / (np.linalg.norm(whitened) ** 2 or 1.0)  # a Rayleigh quotient of T^-1
    condition = float(peaks(response)[0] * np.maximum(gain, 1 / least_pivot))
    if not condition < _SINGULAR:
        raise InputError("the system is not positive definite to working precision: add a little to its diagonal")
    warn_if_inaccurate(ROUNDING * condition, truncation_of(system) * condition, "factor")
    return system_of(factor)
