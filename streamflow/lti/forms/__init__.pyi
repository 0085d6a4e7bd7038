from .band_fractions import BandFraction, band_fraction
from .cascade import Cascade, DoesNotFactor, factor_cascade
from .dss import DssFactors, douglas_shapiro_shields
from .exchange import from_control, from_scipy, to_control, to_scipy
from .lattice import Lattice, lattice_from_polynomials, to_lattice
from .low_grade import Grades, SubblockFraction, SubblockProduct, grades, low_grade_fraction, subblock_fraction
from .sections import from_sos, to_sos
from .tangential import SchurParameters, blaschke_potapov_factor, blaschke_potapov_parameters, schur_parameters

__all__ = [
    "BandFraction",
    "Cascade",
    "DoesNotFactor",
    "DssFactors",
    "Grades",
    "Lattice",
    "SchurParameters",
    "SubblockFraction",
    "SubblockProduct",
    "band_fraction",
    "blaschke_potapov_factor",
    "blaschke_potapov_parameters",
    "douglas_shapiro_shields",
    "factor_cascade",
    "from_control",
    "from_scipy",
    "from_sos",
    "grades",
    "lattice_from_polynomials",
    "low_grade_fraction",
    "schur_parameters",
    "subblock_fraction",
    "to_control",
    "to_lattice",
    "to_scipy",
    "to_sos",
]
