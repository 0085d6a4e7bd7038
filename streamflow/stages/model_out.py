"""Node `model_out`."""

from typing import Any

from streamflow.errors import InputError
from streamflow.io.atomic import PendingFile
from streamflow.io.model_file import save_model
from streamflow.lti.channel import ChannelModel
from streamflow.stages.contract import Context, ModelEdge, Params, Stage, WritePath


class ModelOutParams(Params):
    model: ModelEdge
    """The node whose models come in."""
    path: WritePath
    """The model file to write."""


class ModelOut(Stage[ModelOutParams]):
    """Saves the last model when the run ends. It is an error if there never was one."""

    Params = ModelOutParams
    state_names = ("latest",)

    def prepare(self, context: Context) -> None:
        self.latest: ChannelModel | None = None
        self._pending = PendingFile(self.params.path)

    def receive(self, model: ChannelModel, position: int) -> None:
        self.latest = model

    def flush(self) -> None:
        if self.latest is None:
            raise InputError(
                f"'{self.params.model}' learned no model, so {self.params.path} was not written. "
                "The signals were silent, too short, or unrelated: is the output the one that this input caused?"
            )
        save_model(self.latest, self._pending.temporary)

    def summary(self) -> dict[str, Any]:
        return {"wrote": str(self.params.path)}

    def close(self, keep: bool) -> None:
        if keep:
            self._pending.commit()
        else:
            self._pending.discard()
