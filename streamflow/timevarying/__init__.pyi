from .channels import from_models
from .factorization import inner_coprime, inner_outer, outer_inner, outer_inverse
from .inversion import least_squares, pseudo_inverse, solve
from .matrices import from_banded, from_dense
from .operators import FactoredInverse
from .system import TimeVaryingSystem

__all__ = [
    "FactoredInverse",
    "TimeVaryingSystem",
    "from_banded",
    "from_dense",
    "from_models",
    "inner_coprime",
    "inner_outer",
    "least_squares",
    "outer_inner",
    "outer_inverse",
    "pseudo_inverse",
    "solve",
]
