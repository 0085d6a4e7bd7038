"""Node `error_meter`."""

from typing import Any

from pydantic import Field

from streamflow.arrays import Array
from streamflow.lti.channel import ChannelModel
from streamflow.stages.contract import Context, FilterParams, Format, ModelEdge, ModelFormat, ParamError, Signal, Stage
from streamflow.stages.filtering.blocks import zero_non_finite

_PIECE, _LEAD_S, _MAX_SAMPLES = 1024, 2.5, 1 << 26


class ErrorMeterParams(FilterParams):
    reference: Signal
    """The node whose signal the input should equal."""
    model: ModelEdge | None = None
    """Models of the channel, to report what the error would be without correction."""
    band_hz: tuple[float, float] | None = None
    """[low, high]: where to measure; by default 40 Hz to 16 kHz."""
    seconds: float = Field(5, gt=0, le=600)
    """How much of the end of the stream to measure; never more than its last third, as the start is for learning."""


class ErrorMeter(Stage[ErrorMeterParams]):
    """Reports how far the end of a signal is from a reference inside a band, after one gain and one delay."""

    Params = ErrorMeterParams
    state_names = ("heard", "wanted", "latest")
    pads_short_inputs = False

    def plan(self, inputs: list[Format]) -> None:
        self._formats = inputs
        if (self.params.seconds + _LEAD_S) * inputs[0].rate * sum(given.channels for given in inputs) > _MAX_SAMPLES:
            raise ParamError("seconds", f"this would keep more than {_MAX_SAMPLES:,} samples", "Make it shorter.")

    def check_model(self, model: ModelFormat) -> None:
        if model.outputs != self._formats[0].channels:
            raise ParamError(
                "model", f"the model has {model.outputs} output(s), the signal {self._formats[0].channels}"
            )

    def prepare(self, context: Context) -> None:
        from streamflow.stages.filtering.history import History

        heard, wanted = self._formats
        self._frames, self._lead = max(1, round(self.params.seconds * heard.rate)), round(_LEAD_S * heard.rate)
        self.heard = History(self._frames, heard.channels, _PIECE)
        self.wanted = History(self._frames + self._lead, wanted.channels, _PIECE)
        self.latest: ChannelModel | None = None
        self._figures: dict[str, Any] = {}

    def receive(self, model: ChannelModel, position: int) -> None:
        self.latest = model

    def process(self, *blocks: Array) -> None:
        self.heard.append(blocks[0])
        self.wanted.append(blocks[1])

    def flush(self) -> None:
        from streamflow.lti.scoring import band_error_db, uncorrected

        stop, rate, band = self.heard.end, self._formats[0].rate, self.params.band_hz
        start = stop - min(self._frames, stop // 3)
        heard = zero_non_finite(self.heard.read(start, stop))[0]
        wanted = zero_non_finite(self.wanted.read(start - self._lead, stop))[0]
        if self.latest is not None and len(heard):
            plain = uncorrected(self.latest, wanted)[-len(heard) :]
            self._figures["error_before_db"] = band_error_db(plain, wanted, rate, band)
        self._figures["error_after_db" if self.params.model else "error_db"] = band_error_db(heard, wanted, rate, band)

    def summary(self) -> dict[str, Any]:
        return self._figures
