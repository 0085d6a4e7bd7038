"""Node `null_out`."""

from streamflow.arrays import Array
from streamflow.stages.contract import FilterParams, Format, Stage


class NullOut(Stage[FilterParams]):
    """Takes a signal and throws it away."""

    Params = FilterParams

    def plan(self, inputs: list[Format]) -> None:
        return None

    def process(self, *blocks: Array) -> None:
        return None
