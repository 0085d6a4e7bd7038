"""The controllability and observability Gramians of a stable system, in its own states."""

from typing import NamedTuple

import numpy as np
from scipy import linalg

from streamflow.arrays import Array
from streamflow.lti.balancing.square_roots import Unstable, block_poles, require_stable
from streamflow.lti.continuous import ContinuousSystem, centre_frequency, to_bilinear
from streamflow.lti.conversion import SystemLike, model_or_continuous
from streamflow.lti.reduction.truncation import gramian_factors
from streamflow.lti.scaling import state_scales
from streamflow.lti.systems import StateSpace

__all__ = ["Gramians", "gramians"]


class Gramians(NamedTuple):
    controllability: Array
    """P of `P = A P A* + B B*`, or in continuous time `A P + P A* + B B* = 0`."""
    observability: Array
    """Q of `Q = A* Q A + C* C`, or in continuous time `A* Q + Q A + C* C = 0`."""


def gramians(system: SystemLike, *, factored: bool = False, continuous: bool | None = None) -> Gramians:
    """The two Gramians. With `factored`, square matrices L with `L L*` equal to each, which keep twice the digits.

    The states are the system's own, or for polynomials, roots and sections those of `as_model(system).system`.
    `continuous=True` reads matrices as continuous-time. Raises `InputError` unless the system is stable.
    """
    given = model_or_continuous(system, continuous)
    matrices = given.matrices if isinstance(given, ContinuousSystem) else given.system.to_state_space()
    if not matrices.order:
        return Gramians(matrices.a, matrices.a)
    scale = state_scales(matrices.a, matrices.b, matrices.c)
    scaled = StateSpace(matrices.a * scale / scale[:, None], matrices.b / scale[:, None], matrices.c * scale)
    if isinstance(given, ContinuousSystem):
        poles = scaled.poles()
        if poles.real.max() >= 0:
            raise Unstable(f"the system is unstable: a pole has real part {poles.real.max():.6g}; all must be under 0")
        scaled = to_bilinear(scaled, centre_frequency(poles))
    t, q = linalg.schur(scaled.a.conj().T.astype(float if scaled.is_real else complex))
    require_stable(block_poles(t.T))
    reach, observe = gramian_factors(StateSpace(t.conj().T, q.conj().T @ scaled.b, scaled.c @ q))
    factors = scale[:, None] * (q @ reach), q @ observe / scale[:, None]
    return Gramians(*(factor if factored else factor @ np.conj(factor.T) for factor in factors))
