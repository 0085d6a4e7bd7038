"""The steps of the hybrid reduction: poles from the Hankel SVD, then the best output matrix for them.

Section 6.3 of Yu, "Identification and model reduction of MIMO systems in triangular input balanced form".
"""

import numpy as np

from streamflow.arrays import Array
from streamflow.errors import InputError
from streamflow.lti.tib import TibBasis, tib_from_pair

__all__ = ["basis_from_singular_vectors"]


def basis_from_singular_vectors(vectors: Array, order: int, inputs: int) -> TibBasis:
    """The TIB basis whose responses are nearest the first `order` right vectors from `hankel_svd`. Real if they are.

    The vectors are nearly `[b, ab, a^2 b, ...]*` for a balanced pair, so `a` is the shift by one lag as seen from
    them. That is a compression of a nilpotent contraction, and so always stable.
    """
    if not 0 <= order <= vectors.shape[1]:
        raise InputError(f"the order must be from 0 to the {vectors.shape[1]} singular vectors given; got {order}")
    v = vectors[:, :order]
    b = v[:inputs].conj().T if len(v) else np.zeros((0, inputs))
    return tib_from_pair(v[inputs:].conj().T @ v[:-inputs], b)
