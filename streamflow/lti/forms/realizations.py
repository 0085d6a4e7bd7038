"""Small operations on realizations that the forms share."""

import numpy as np

from streamflow.arrays import Array
from streamflow.errors import InputError
from streamflow.lti.conversion import SystemLike, as_system
from streamflow.lti.conversion.factors import MAX_ORDER
from streamflow.lti.interconnection import from_realization_matrix, in_series, realization_matrix
from streamflow.lti.systems import StateSpace

__all__ = ["MAX_ORDER", "from_realization_matrix", "in_series", "realization_matrix"]


def bounded_state_space(system: SystemLike) -> StateSpace:
    """The system in state space, unless it is too large to convert."""
    system = as_system(system)
    if system.order > MAX_ORDER:
        raise InputError(f"the system has {system.order} states, over the limit of {MAX_ORDER}: reduce it first")
    return system.to_state_space()


def unitary_completion(rows: Array) -> Array:
    """A unitary matrix that starts with these orthonormal rows."""
    return np.vstack([rows, np.linalg.qr(rows.conj().T, "complete")[0][:, len(rows) :].conj().T])


def unitarity_error(matrix: Array) -> float:
    return float(np.abs(matrix @ matrix.conj().T - np.eye(len(matrix))).max(initial=0))
