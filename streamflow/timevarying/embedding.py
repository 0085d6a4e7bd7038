"""A contractive system as one corner of a lossless one.

Van der Veen and Dewilde, "Time-varying computational networks", section 4.
"""

from dataclasses import replace

from streamflow.arrays import Array
from streamflow.errors import InputError
from streamflow.kernels.varying.lossless import complement_sweep
from streamflow.timevarying.diagonal import Diagonal, assemble, common_type, workspace
from streamflow.timevarying.ranks import size_estimate
from streamflow.timevarying.realization import Realization, inner_outer_sweep
from streamflow.timevarying.system import TimeVaryingSystem, causal_realization, system_of


def lossless_embedding(system: TimeVaryingSystem) -> TimeVaryingSystem:
    """A causal system with unitary stages that is T from its first inputs to its first outputs at each step.

    T must be causal with norm under 1. The embedding has T's observable states and as many more outputs as T has
    inputs; its further inputs make each stage square.
    """
    causal = causal_realization(system, "lossless_embedding").closed()
    size_estimate(system)
    complement, step = isometric_complement(causal)
    if step >= 0:
        raise InputError(f"the system is not contractive: its norm from step {step} on is 1 or more. Scale it down")
    return system_of(unitary_completion(causal, complement)[0])


def isometric_complement(causal: Realization) -> tuple[Diagonal, int]:
    """[D2 C2] for outputs that carry what T loses; and the step from which on T is not contractive, or -1."""
    kind = common_type(*causal.matrices)
    complement = Diagonal.zeros(causal.d.columns, causal.d.columns + causal.a.columns, kind)
    a, b, c, d = (matrix.packed(kind) for matrix in causal.matrices)
    return complement, complement_sweep(a, b, c, d, complement.packed(kind), workspace(2 * causal.extent, kind))


def unitary_completion(
    causal: Realization, complement: Diagonal, start: Array | None = None
) -> tuple[Realization, Array]:
    """An isometry is its own inner factor, up to a unitary D; the sweep that finds it also completes the stages.

    The sweep's Y begins as `start`, and its last value is returned for the steps before these.
    """
    d2, c2 = complement.split_columns(causal.d.columns)
    isometry = replace(causal, c=assemble([[causal.c], [c2]]), d=assemble([[causal.d], [d2]]))
    inner, outer, spare, y = inner_outer_sweep(isometry, 0.0, start)
    return replace(inner, b=assemble([[(inner.b, outer.d), spare.b]]), d=assemble([[(inner.d, outer.d), spare.d]])), y
