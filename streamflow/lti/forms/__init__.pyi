from .band_fractions import BandFraction, band_fraction
from .cascade import Cascade, DoesNotFactor, factor_cascade
from .exchange import from_control, from_scipy, to_control, to_scipy
from .lattice import Lattice, lattice_from_polynomials, to_lattice
from .sections import from_sos, to_sos
from .tangential import SchurParameters, blaschke_potapov_factor, blaschke_potapov_parameters, schur_parameters

__all__ = [
    "BandFraction",
    "Cascade",
    "DoesNotFactor",
    "Lattice",
    "SchurParameters",
    "band_fraction",
    "blaschke_potapov_factor",
    "blaschke_potapov_parameters",
    "factor_cascade",
    "from_control",
    "from_scipy",
    "from_sos",
    "lattice_from_polynomials",
    "schur_parameters",
    "to_control",
    "to_lattice",
    "to_scipy",
    "to_sos",
]
