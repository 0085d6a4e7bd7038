"""The keys of `inverse_filter`."""

from typing import Literal

from pydantic import Field

from streamflow.stages.contract import MAX_CHANNELS, FilterParams, ModelEdge
from streamflow.stages.inversion.target import AreaKey, TargetParams


class InverseFilterParams(TargetParams, FilterParams):
    model: ModelEdge
    """The node whose models of the channel come in."""
    purpose: Literal["correct", "recover"] = "correct"
    """`correct` goes before the channel and makes what comes out flat. `recover` goes after it and gives back what went
    in, at its own level, as far as the noise that the model measured allows."""
    area: AreaKey = "point"
    """Where the correction must hold. `point` is the exact inverse at the microphones. `seat` (15 cm around them),
    `sofa` (60 cm) or a radius in centimetres even out only what holds over that area, with up to 32 biquads a channel.
    `auto` is `seat` if the channel shows a room, and `point` if not."""
    match_channels: bool = True
    """For an area: make the loudspeakers equally loud and equally late."""
    method: Literal["auto", "stationary", "exact"] = "auto"
    """`stationary` designs a filter for a model, and fades from one to the next. `exact` solves for the
    channel as it moves from frame to frame, with models of up to 256 states. `auto` is `exact` to recover with a saved
    trajectory of such models or with a saved model at under 4 kHz, and `stationary` otherwise."""
    lookahead_ms: float | None = Field(None, ge=0, le=1e12)
    """The delay that the filter may add; more gives a better inverse. By default 50, or to recover with a saved model,
    all that helps: for `exact`, the whole record. To recover with models that are being learned, it must cover the
    channel's own delay too. An area takes 1 by default, and uses any more to undo a crossover's phase. `auto` begins
    with 1 and goes to 50 if it finds no room: give a value to keep the delay fixed."""
    band_hz: tuple[float, float] | None = None
    """[low, high]: where to correct; by default 40 Hz to 16 kHz, or to 0.4 of the rate if that is less.
    Outside it the signal is left alone."""
    max_boost_db: float = Field(12, ge=0, le=60)
    """The correction's gain never exceeds this."""
    crosstalk: Literal["cancel", "keep"] = "cancel"
    """With as many outputs as signals: send each signal to its own output alone, or only flatten each input."""
    channels: int | None = Field(None, ge=1, le=MAX_CHANNELS)
    """The channel's inputs, if a model edge that closes a loop gives it more or fewer than the signal has."""
    snr_db: float | None = Field(None, ge=-20, le=140)
    """To recover: assume this signal-to-noise ratio instead of the one that the model measured."""
    trust_db: float | None = Field(None, le=0)
    """Use a learned model only if its error is under this: by default -10, or -5 for an area. Until then the signal
    passes, with the same delay, as it does again if the error rises to half as many dB. Saved models are always trusted
    to recover."""
    limiter: bool | None = None
    """Keep the output inside `ceiling_db`; by default on for a correction. It takes a twentieth of the look-ahead, up
    to 1 ms."""
    headroom: bool = True
    """When a correction's limiter would have to work, lower the level of all channels smoothly, and leave it there."""
    ceiling_db: float = Field(0, ge=-120, le=0)
    """The limiter's ceiling against full scale."""
    every_s: float = Field(0.25, gt=0, le=1e6)
    """The least time between designs. They grow rarer while the model holds still."""
    bypass: bool = False
    """Pass the plain signal, with the same delay."""
