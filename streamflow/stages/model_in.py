"""Node `model_in`."""

from streamflow.errors import InputError
from streamflow.io.model_file import load_model
from streamflow.stages.contract import Context, Format, ModelFormat, ParamError, Params, ReadPath, Stage


class ModelInParams(Params):
    path: ReadPath
    """A model file."""


class ModelIn(Stage[ModelInParams]):
    """Publishes a saved model."""

    Params = ModelInParams

    def plan_models(self, inputs: list[Format]) -> ModelFormat:
        try:
            model = self._model = load_model(self.params.path)
        except InputError as error:
            raise ParamError("path", str(error)) from None
        return ModelFormat(model.rate, model.inputs, model.outputs, model)

    def prepare(self, context: Context) -> None:
        self.publish(self._model, 0)
