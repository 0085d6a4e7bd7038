"""What a fit finds."""

from dataclasses import dataclass

from streamflow.arrays import Array
from streamflow.lti.fitting.record import Timing
from streamflow.storable import storable


@storable("fir_estimate")
@dataclass(frozen=True)
class Estimate:
    """A response and its precision. The spectra are on `spectra.BINS` and hold for the average channel."""

    timing: Timing
    taps: Array
    input_energy: Array
    """The energy spectrum of the input that it was fitted to."""
    information: Array
    """That over the noise's power density: the inverse of the variance that each tap adds to the response."""
    noise_power: float
    """Left unexplained in a frame, over all outputs."""
    output_power: float
    """In a frame."""
    frames: float
    least_error_ratio: float
    """Noise over output, of this estimate or one that it builds on. A noisy spell does not make those worse."""
    offset: Array
    """(outputs,): what the outputs hold besides the response to the inputs."""
    resolved_energy: Array | None = None
    """`input_energy` on a grid as fine as the taps resolve, which shows the gaps between notes and below the bass."""
    ends_in_noise: bool = False
    """Whether the taps after these were fitted too, and held nothing."""

    @property
    def error_ratio(self) -> float:
        return self.noise_power / self.output_power

    @property
    def finest_energy(self) -> Array:
        return self.input_energy if self.resolved_energy is None else self.resolved_energy
