"""Node `model_in`."""

import numpy as np

from streamflow.errors import InputError
from streamflow.io.models.model_file import load_model, load_saved
from streamflow.lti.channel import ChannelModel
from streamflow.lti.trajectory import Trajectory
from streamflow.stages.contract import Context, Format, ModelFormat, ParamError, Params, ReadPath, Stage
from streamflow.stages.trajectories.following import TrajectoryFormat


class ModelInParams(Params):
    path: ReadPath
    """A model file."""
    trajectory: bool = True
    """If the file holds a trajectory, publish each of its models at its frame. If false, take only the last."""


class ModelIn(Stage[ModelInParams]):
    """Publishes a saved model, or the models of a saved trajectory as the stream reaches them."""

    Params = ModelInParams
    state_names = ("sent",)
    _models: list[ChannelModel] | Trajectory

    def plan_models(self, inputs: list[Format]) -> ModelFormat:
        try:
            saved = (load_saved if self.params.trajectory else load_model)(self.params.path)
        except InputError as error:
            raise ParamError("path", str(error)) from None
        if not isinstance(saved, Trajectory):
            self._models, self._starts = [saved], np.zeros(1, int)
            return ModelFormat(saved.rate, saved.inputs, saved.outputs, saved)
        self._models, self._starts, first = saved, saved.starts, saved[0]
        return TrajectoryFormat(first.rate, first.inputs, first.outputs, trajectory=saved)

    def prepare(self, context: Context) -> None:
        self.publish(self._models[0], 0)
        self.sent = 1

    def advance(self, position: int) -> None:
        while self.sent < len(self._starts) and self._starts[self.sent] <= position:
            self.publish(self._models[self.sent], int(self._starts[self.sent]))
            self.sent += 1

    def flush(self) -> None:
        if self.sent < len(self._starts):  # a node that wants one model takes the last
            self.publish(self._models[-1], int(self._starts[-1]))
