from .approximation import balanced_truncation, hankel_approximation
from .cascade import CascadeState, GivensCascade, givens_cascade
from .channels import from_models
from .embedding import lossless_embedding
from .endless import EndlessSystem
from .explicit import inverse, to_system
from .factorization import inner_coprime, inner_outer, outer_inner, outer_inverse
from .forms import hankel_singular_values, input_normal_form, minimal_form, output_normal_form, schur_form
from .inversion import least_squares, pseudo_inverse
from .matrices import from_banded, from_dense
from .operators import FactoredInverse
from .positive import cholesky
from .solving import log_determinant, solve
from .sparse import from_sparse
from .stationary import stationary_inner_outer, stationary_outer_inner
from .system import TimeVaryingSystem

__all__ = [
    "CascadeState",
    "EndlessSystem",
    "FactoredInverse",
    "GivensCascade",
    "TimeVaryingSystem",
    "balanced_truncation",
    "cholesky",
    "from_banded",
    "from_dense",
    "from_models",
    "from_sparse",
    "givens_cascade",
    "hankel_approximation",
    "hankel_singular_values",
    "inner_coprime",
    "inner_outer",
    "input_normal_form",
    "inverse",
    "least_squares",
    "log_determinant",
    "lossless_embedding",
    "minimal_form",
    "outer_inner",
    "outer_inverse",
    "output_normal_form",
    "pseudo_inverse",
    "schur_form",
    "solve",
    "stationary_inner_outer",
    "stationary_outer_inner",
    "to_system",
]
