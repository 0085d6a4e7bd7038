"""Node `model_out`."""

import contextlib
import warnings
from typing import Any

from pydantic import Field

from streamflow.errors import InputError, RunError, StreamflowError, StreamflowWarning
from streamflow.io.atomic import PendingFile
from streamflow.io.audio.reader import is_audio
from streamflow.io.models.model_file import save_model
from streamflow.lti.channel import ChannelModel
from streamflow.stages.contract import (
    MAX_SECONDS,
    Context,
    ModelEdge,
    ModelFormat,
    ParamError,
    Params,
    Stage,
    WritePath,
)
from streamflow.stages.trajectories.recording import Recording


class ModelOutParams(Params):
    model: ModelEdge
    """The node whose models come in."""
    path: WritePath
    """The model file to write."""
    trajectory: bool = False
    """Save the models as they moved, and not only the last."""
    trails_s: float = Field(0, ge=0, le=MAX_SECONDS)
    """How far the models trail the channel: about the identifier's memory. Each is saved that much earlier."""
    max_mb: float = Field(256, ge=0.001, le=1024)
    """The most that a trajectory may take, in memory and in the file. At this size every second model is dropped."""


class ModelOut(Stage[ModelOutParams]):
    """Saves the last model, or the trajectory, when the run ends. It is an error if there never was a model."""

    Params = ModelOutParams
    state_names = ("latest", "recording")

    def check_model(self, model: ModelFormat) -> None:
        if is_audio(self.params.path):
            raise ParamError("path", f"{self.params.path} names audio, but a model is written", "End it in .npz.")
        if self.params.trajectory and model.fixed and not model.fixed.system.is_real:
            raise ParamError("trajectory", "the model is complex, and a trajectory holds real ones")
        self._trails = round(self.params.trails_s * (model.rate or 1))

    def prepare(self, context: Context) -> None:
        self.latest: ChannelModel | None = None
        self.recording = Recording(self._trails, int(self.params.max_mb * 2**20)) if self.params.trajectory else None
        self._pending = PendingFile(self.params.path)

    def receive(self, model: ChannelModel, position: int) -> None:
        self.latest = model
        if self.recording:
            self.recording.add(model, position)

    def save_now(self) -> None:
        """Put the latest model in place already, in case the run is abandoned while it finishes."""
        if self.latest is not None and not self.recording and self._pending.temporary != self.params.path:
            with contextlib.suppress(StreamflowError):  # `flush` meets the same trouble, and reports it
                save_model(self.latest, self.params.path)

    def flush(self) -> None:
        if self.latest is None:
            raise InputError(f"'{self.params.model}' learned no model, so {self.params.path} was not written")
        if self.recording and self.recording.spacing > 1:
            message = (
                f"the trajectory reached {self.params.max_mb:g} MiB, so it keeps one model in {self.recording.spacing}"
            )
            warnings.warn(message, StreamflowWarning, stacklevel=1)
        try:
            save_model(self.recording.finished() if self.recording else self.latest, self._pending.temporary)
        except RunError as error:
            raise RunError(str(error).replace(str(self._pending.temporary), str(self.params.path))) from None

    def summary(self) -> dict[str, Any]:
        return {"wrote": str(self.params.path)} | ({"models": self.recording.models} if self.recording else {})

    def close(self, keep: bool) -> None:
        if keep:
            self._pending.commit()
        else:
            self._pending.discard()
