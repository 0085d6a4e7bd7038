"""Collects the models of a run in bounded memory."""

from streamflow.lti.channel import ChannelModel
from streamflow.lti.trajectory import Trajectory, thinned
from streamflow.storable import storable


@storable("trajectory_recording", "trails limit trajectory newest offered spacing")
class Recording:
    """Dates models `trails` frames early. At `limit` bytes it thins them evenly; the first and the last always stay."""

    def __init__(self, trails: int, limit: int) -> None:
        self.trails, self.limit, self.trajectory = trails, limit, Trajectory()
        self.newest: tuple[ChannelModel, int] | None = None
        """Held back, as another may come for the same frame."""
        self.offered, self.spacing = 0, 1

    @property
    def models(self) -> int:
        return len(self.trajectory) + (self.newest is not None)

    def add(self, model: ChannelModel, position: int) -> None:
        start = position - min(self.trails, position // 2)  # an early model has no older data to trail by
        if self.newest is not None and start > self.newest[1]:
            if self.offered % self.spacing == 0:
                self.trajectory.append(*self.newest)
            self.offered += 1
            while self.trajectory.nbytes > self.limit and len(self.trajectory) > 1:
                self.trajectory, self.spacing = thinned(self.trajectory), 2 * self.spacing
        self.newest = model, start

    def finished(self) -> Trajectory:
        if self.newest is not None:
            self.trajectory.append(*self.newest)
            self.newest = None
        return self.trajectory
