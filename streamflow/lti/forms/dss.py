"""The Douglas-Shapiro-Shields factorization: section 2.4 of Yu's dissertation."""

from dataclasses import dataclass
from typing import Literal

import numpy as np

from streamflow.errors import InputError
from streamflow.lti.balancing.square_roots import schur_system
from streamflow.lti.conversion import SystemLike
from streamflow.lti.conversion.polynomials import without_companion
from streamflow.lti.forms.realizations import bounded_state_space, unitary_completion
from streamflow.lti.reduction.hybrid import transposed
from streamflow.lti.reduction.truncation import balanced_realization
from streamflow.lti.systems import StateSpace
from streamflow.lti.tib.basis import to_tib


@dataclass(frozen=True, eq=False)
class DssFactors:
    """`H(z) = P(z) G(z)`, or `G(z) P(z)` if the lossless factor is on the left. G holds the poles, and P the gain."""

    lossless: StateSpace
    """G: stable and square, with a unitary realization matrix and the McMillan degree of H."""
    anticausal: StateSpace
    """P, in reversed time: `P(z) = anticausal(1 / z)`. Its response at lag k is that of P at lag -k."""


def douglas_shapiro_shields(system: SystemLike, side: Literal["right", "left"] = "right") -> DssFactors:
    """Factor a stable system into a lossless one of least degree, on this `side`, and one with no stable pole."""
    if side not in ("right", "left"):
        raise InputError(f"the side must be 'right' or 'left'; got {side!r}")
    given = without_companion(bounded_state_space(system))
    if side == "left":
        dual = douglas_shapiro_shields(transposed(given))
        return DssFactors(transposed(dual.lossless), transposed(dual.anticausal))
    h = to_tib(balanced_realization(schur_system(given), given.order)[0])[1]
    completed = unitary_completion(np.hstack([h.a, h.b]))[h.order :]
    g = StateSpace(h.a, h.b, completed[:, : h.order], completed[:, h.order :])
    # P = H G~, and (zI - A)^-1 B G~(z) = (I - z A*)^-1 C*, for the A, B and C of G.
    a, b, c, d = (matrix.conj().T for matrix in (g.a, g.b, g.c, g.d))
    return DssFactors(g, StateSpace(a, c, h.c @ a + h.d @ b, h.c @ c + h.d @ d))
