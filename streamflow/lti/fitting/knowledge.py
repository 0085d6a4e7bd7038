"""What a fit is asked for, and what it finds."""

from dataclasses import dataclass

from streamflow.arrays import Array
from streamflow.lti.fitting.record import Timing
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


@storable("fir_estimate")
@dataclass(frozen=True)
class Estimate:
    """A response and what is known about it. The spectra are on `spectra.BINS` and hold for the average channel."""

    timing: Timing
    taps: Array
    energy: Array
    """Of the input behind it."""
    information: Array
    """That over the noise's power density: the inverse of the variance that each tap adds to the response."""
    noise: float
    """The power left unexplained in a frame, over all outputs."""
    power: float
    """Of the outputs in a frame."""
    frames: float
    floor: float
    """The lowest `noise / power` of this estimate and those it builds on. A noisy spell does not make them worse."""
    offset: Array
    """(outputs,): what the outputs hold besides the response to the inputs."""
