"""The keys of node `tib_identifier`."""

from typing import Literal

from pydantic import Field

from streamflow.stages.contract import MAX_SECONDS, Params, ReadPath, Signal

MAX_ORDER, MAX_TAPS = 1024, 1 << 18

Number = float | tuple[float, float]


class TibIdentifierParams(Params):
    input: Signal
    """The node whose signal goes into the channel."""
    output: Signal
    """The node whose signal came out of it."""
    structure: Literal["auto", "tib", "fir"] = "auto"
    """`auto` takes a TIB model if one of up to 128 states is as good as a long FIR, and the FIR otherwise."""
    order: int | None = Field(None, ge=0, le=MAX_ORDER)
    """Ask for a TIB model of at most this many states, the bulk delay aside."""
    poles: list[Number] | None = Field(None, max_length=MAX_ORDER)
    """Fix the poles of a TIB model: a list of real numbers, and of [real, imaginary] for each conjugate pair."""
    null_vectors: list[list[float]] | None = None
    """With `poles` and several inputs: a direction among the inputs for each entry. By default each input in turn."""
    taps: int | None = Field(None, ge=1, le=MAX_TAPS)
    """Ask for an FIR of exactly this length."""
    max_taps: int = Field(65536, ge=2, le=MAX_TAPS)
    """The longest response to consider."""
    tolerance_db: float = Field(-60, ge=-120, le=0)
    """An error this far below the output is not worth more states or taps."""
    delay: int | None = Field(None, ge=0, le=1 << 22)
    """Fix the bulk delay, in frames."""
    max_delay_s: float = Field(4, ge=0, le=MAX_SECONDS)
    """The longest bulk delay to look for. The default covers loudspeakers on a network."""
    drift: bool = True
    """Remove drift between the two clocks, up to 400 ppm; not with a fixed delay or a memory under 0.5 s."""
    coupling: Literal["full", "separate"] = "full"
    """Whether every input reaches every output, or each only its own."""
    algorithm: Literal["least_squares", "nlms"] = "least_squares"
    """How a TIB model adapts. NLMS never solves, but converges slowly on coloured signals."""
    step: float = Field(0.1, gt=0, lt=2)
    """The step size of NLMS."""
    memory_s: float | None = Field(None, gt=0, le=1e12)
    """The time constant of forgetting; by default 10 s, and at least 40,000 frames. Silence does not count."""
    regularisation: float = Field(1e-3, ge=0, le=1)
    """How firmly least squares keeps what the input has stopped exciting. With 0 the solution is exact."""
    refresh_s: float = Field(4, ge=0, le=MAX_SECONDS)
    """The longest time between refreshes while they keep helping. 0 turns them off; then give the structure."""
    keep_refreshing: bool = False
    """Refresh every `refresh_s` even when that has stopped helping, for a channel that moves by less than the noise."""
    window_s: float | None = Field(None, gt=0, le=MAX_SECONDS)
    """How much raw data a refresh fits; by default 12 s, or four memories if that is less, but at least 2 s."""
    hold: bool | None = None
    """Stop learning while the error is far above the usual, until a refresh has told a disturbance from a change of the
    channel. By default on, unless refresh is off or the memory is under half a second."""
    hum_hz: float | None = Field(None, ge=10, le=1000)
    """The mains frequency. It and its harmonics up to 1 kHz are left out of the learning, and out of the residual."""
    start_from: ReadPath | None = None
    """A model file to begin with. One at another audio rate is resampled, and a mono one serves any channels."""
    frozen: bool = False
    """Predict, but learn nothing. The summary then has the error while frozen, beside the one that the model had."""
    freeze_at_s: float | None = Field(None, ge=0, le=MAX_SECONDS)
    """Become frozen at this time."""

    @property
    def may_use_tib(self) -> bool:
        """False if the model is sure to stay an FIR."""
        return not (self.taps or (self.structure == "fir" and self.refresh_s))
