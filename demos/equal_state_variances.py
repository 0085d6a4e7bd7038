"""Give every state of a filter the same variance, so that one fixed-point scale suits them all.

The change of coordinates is a rotation, which leaves the response and the total variance as they were.
"""

import numpy as np
from scipy import linalg, signal

from streamflow.lti import StateSpace, rotation_to_diagonal


def covariance(system: StateSpace) -> np.ndarray:
    """Of the states, for white input of unit power."""
    return linalg.solve_discrete_lyapunov(system.a, system.b @ system.b.T)


# A sixth-order elliptic low-pass in real modal form: one pair of states for each resonance.
a, b, c, d = signal.tf2ss(*signal.ellip(6, 1, 60, 0.3))
blocks, modes = linalg.cdf2rdf(*linalg.eig(a))
system = StateSpace(blocks, linalg.solve(modes, b), c @ modes, d)

u = rotation_to_diagonal(covariance(system))
even = StateSpace(u @ system.a @ u.T, u @ system.b, system.c @ u.T, system.d)

print("state variances before:", np.diag(covariance(system)).round(1))
print("state variances after: ", np.diag(covariance(even)).round(1))
