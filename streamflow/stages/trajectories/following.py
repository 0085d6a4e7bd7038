"""What a node can know in advance of a saved trajectory. Nothing here loads SciPy or Numba."""

from dataclasses import dataclass, field

from streamflow.lti.trajectory import Trajectory
from streamflow.stages.contract import ModelFormat


@dataclass(frozen=True)
class TrajectoryFormat(ModelFormat):
    """A model edge that carries these models, each at its frame."""

    trajectory: Trajectory = field(kw_only=True)


def trajectory_of(models: ModelFormat | None) -> Trajectory | None:
    return models.trajectory if isinstance(models, TrajectoryFormat) else None
