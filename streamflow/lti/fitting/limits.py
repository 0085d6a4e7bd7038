"""What a fit is asked for."""

from dataclasses import dataclass

from streamflow.storable import storable


@storable("fit_limits")
@dataclass(frozen=True)
class Limits:
    """What the user has fixed, and how far the search may go."""

    rate: float
    max_delay: int
    max_taps: int
    tolerance: float
    """An error this far below the output's power is not worth more taps or states."""
    delay: int | None = None
    taps: int | None = None
    drift: bool = True
