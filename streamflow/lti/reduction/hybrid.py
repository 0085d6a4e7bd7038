"""The steps of the hybrid reduction: poles from the Hankel SVD, then the best output matrix for them.

Section 6.3 of Yu, "Identification and model reduction of MIMO systems in triangular input balanced form".
"""

from typing import TypeVar, cast

import numpy as np
from scipy import linalg

from streamflow.arrays import Array
from streamflow.errors import InputError
from streamflow.lti.balancing.square_roots import leading_sections
from streamflow.lti.systems import Fir, StateSpace, System
from streamflow.lti.tib.basis import TibBasis, tib_from_pair

S = TypeVar("S", bound=System)


def shift_pair(vectors: Array, inputs: int) -> tuple[Array, Array]:
    """The almost balanced pair for which right Hankel singular vectors are nearly `[b, ab, a^2 b, ...]*`.

    `a` is the shift by one lag as seen from the vectors: a compression of a nilpotent contraction, so always stable.
    """
    b = vectors[:inputs].conj().T if len(vectors) else np.zeros((0, inputs))
    return vectors[inputs:].conj().T @ vectors[:-inputs], b


def basis_from_singular_vectors(vectors: Array, order: int, inputs: int) -> TibBasis:
    """The TIB basis whose responses are nearest the first `order` right vectors from `hankel_svd`. Real if they are."""
    if not 0 <= order <= vectors.shape[1]:
        raise InputError(f"the order must be from 0 to the {vectors.shape[1]} singular vectors given; got {order}")
    return tib_from_pair(*shift_pair(vectors[:, :order], inputs))


def projection(system: System, basis: TibBasis) -> StateSpace:
    """The model on this basis that is nearest in H2 norm. A state-space system must have `a` in lower Schur form."""
    if isinstance(system, Fir):
        c = np.tensordot(system.taps[1:], basis.responses(len(system.taps) - 1).conj(), ([0, 2], [0, 2]))
        return StateSpace(basis.a, basis.b, c, system.taps[0])
    r = basis.order
    factor = leading_sections(linalg.block_diag(basis.a, system.a), np.vstack([basis.b, system.b]), r)[1]
    return StateSpace(basis.a, basis.b, system.c @ factor[r:, :r] @ factor[:r, :r].conj().T, system.d)


def hybrid_model(system: System, a: Array, b: Array) -> StateSpace:
    """The model with the poles of the pair that is nearest the system in H2 norm, or nearly so with several inputs.

    Then the null vectors matter too. The paper leaves them as the SVD gave them; here they are fitted once, as the
    output matrix of the transposed system, which can only lower the error.
    """
    model = projection(system, tib_from_pair(a, b))
    if system.inputs > 1:
        for side in (transposed(system), system):
            dual = transposed(model)
            model = projection(side, tib_from_pair(dual.a, dual.b))
    return model


def transposed(system: S) -> S:
    """Inputs and outputs exchanged. The states are reversed, so that a lower Schur form stays one."""
    if isinstance(system, Fir):
        return cast(S, Fir(system.taps.transpose(0, 2, 1)))
    return cast(S, StateSpace(system.a.T[::-1, ::-1], system.c.T[::-1], system.b.T[:, ::-1], system.d.T))
