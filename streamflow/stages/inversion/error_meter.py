"""Node `error_meter`."""

from typing import Any

import numpy as np
from pydantic import Field

from streamflow.arrays import Array
from streamflow.lti.channel import ChannelModel
from streamflow.stages.buffers.blocks import zero_non_finite
from streamflow.stages.contract import Context, FilterParams, Format, ModelEdge, ModelFormat, ParamError, Signal, Stage
from streamflow.stages.inversion.target import AreaKey, TargetParams, measured_target

_PIECE, _LEAD_S, _MAX_SAMPLES = 1024, 2.5, 1 << 26
_PAUSE = 1e-3  # of the reference's mean power: under this, it has no signal to judge by


class ErrorMeterParams(TargetParams, FilterParams):
    reference: Signal
    """The node whose signal the input should equal."""
    model: ModelEdge | None = None
    """Models of the channel, to report what the error would be without correction."""
    band_hz: tuple[float, float] | None = None
    """[low, high]: where to measure; by default 40 Hz to 16 kHz."""
    area: AreaKey = "point"
    """That of the inverse. An area leaves the room's echoes as they are, so only its evenness is measured."""
    seconds: float = Field(5, gt=0, le=600)
    """How much to measure, up to where the reference last had signal; at most a third, as the start is for learning."""


class ErrorMeter(Stage[ErrorMeterParams]):
    """Reports how far the end of a signal is from a reference inside a band, after one gain and one delay.

    For a room it reports the unevenness: the standard deviation of the sixth-octave level from the target.
    """

    Params = ErrorMeterParams
    state_names = ("heard", "wanted", "latest", "paused", "mean_energy", "pieces_with_signal")
    paused, mean_energy, pieces_with_signal = 0, 0.0, 0
    pads_short_inputs = False

    def plan(self, inputs: list[Format]) -> None:
        self._formats, self._target = inputs, measured_target(self.params)
        if (self.params.seconds + _LEAD_S) * inputs[0].rate * sum(given.channels for given in inputs) > _MAX_SAMPLES:
            raise ParamError("seconds", f"this would keep more than {_MAX_SAMPLES:,} samples", "Make it shorter.")

    def check_model(self, model: ModelFormat) -> None:
        if model.outputs != self._formats[0].channels:
            raise ParamError(
                "model", f"the model has {model.outputs} output(s), the signal {self._formats[0].channels}"
            )

    def prepare(self, context: Context) -> None:
        from streamflow.stages.buffers.history import History

        heard, wanted = self._formats
        self._frames, self._lead = max(1, round(self.params.seconds * heard.rate)), round(_LEAD_S * heard.rate)
        self.heard = History(self._frames + self._lead + 2 * _PIECE, heard.channels, _PIECE)
        self.wanted = History(self._frames + 2 * (self._lead + _PIECE), wanted.channels, _PIECE)
        self.latest: ChannelModel | None = None
        self._figures: dict[str, Any] = {}

    def receive(self, model: ChannelModel, position: int) -> None:
        self.latest = model

    def process(self, *blocks: Array) -> None:
        done = 0
        while done < len(blocks[0]):
            frames = min(len(blocks[0]) - done, _PIECE - self.heard.end % _PIECE)
            self.heard.extend(frames)[:] = blocks[0][done : done + frames]
            self.wanted.extend(frames)[:] = blocks[1][done : done + frames]
            done += frames
            if self.heard.end % _PIECE == 0:
                self._end_piece()

    def _end_piece(self) -> None:
        """Note whether the reference had signal. Of a pause, no more is kept than the longest delay looked for."""
        piece = self.wanted.read(self.wanted.end - _PIECE, self.wanted.end)
        energy = float(np.vdot(piece, piece))
        if _PAUSE * self.mean_energy < energy < np.inf:
            self.pieces_with_signal += 1
            self.mean_energy += (energy - self.mean_energy) / self.pieces_with_signal
            self.paused = 0
        elif self.paused < self._lead:
            self.paused += _PIECE
        else:
            self.heard.end = self.wanted.end = self.heard.end - _PIECE

    def flush(self) -> None:
        from streamflow.lti.inversion.scoring import band_error_db, shaped, uncorrected
        from streamflow.lti.room.acoustics import shows_room
        from streamflow.stages.inversion.colouration import room_unevenness_db

        rate, band, area, model = self._formats[0].rate, self.params.band_hz, self.params.area, self.latest
        stop = self.heard.end - (self.paused + self.heard.end % _PIECE if self.paused else 0)
        start = stop - min(self._frames, stop // 3)
        heard = zero_non_finite(self.heard.read(start, stop))[0]
        given = zero_non_finite(self.wanted.read(start - self._lead, stop))[0]
        plain = uncorrected(model, given)[-len(heard) :] if model is not None and len(heard) else None
        in_room = area not in ("point", "auto") or (model is not None and shows_room(model))
        if area == "point" or not in_room:
            wanted = shaped(given, self._target, rate)
            if plain is not None:
                self._figures["error_before_db"] = band_error_db(plain, wanted, rate, band)
            self._figures["error_after_db" if self.params.model else "error_db"] = band_error_db(
                heard, wanted, rate, band
            )
        if in_room:
            before = heard if plain is None else plain
            after_db, before_db = room_unevenness_db(given, heard, before, rate, band, self._target) or (None, None)
            self._figures |= {} if plain is None else {"unevenness_before_db": before_db}
            self._figures["unevenness_after_db" if self.params.model else "unevenness_db"] = after_db

    def summary(self) -> dict[str, Any]:
        return self._figures
