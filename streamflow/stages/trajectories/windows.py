"""A trajectory as Givens cascades, one for each window of frames, so that a signal may be of any length."""

from dataclasses import replace

import numpy as np

from streamflow.arrays import Array
from streamflow.errors import InputError
from streamflow.lti.trajectory import Trajectory
from streamflow.stages.trajectories.limits import MAX_WARM_UP_FRAMES
from streamflow.stages.trajectories.terms import Terms
from streamflow.timevarying import GivensCascade, from_models, givens_cascade

WINDOW_FRAMES = 4096
MAX_WINDOW_ENTRIES = 1 << 25  # frames times states squared; the embedding takes about 25 bytes for each


class Window:
    """The cascade for the frames from `start` on. It begins at rest `lead` frames early, and is fed `delay` late.

    It takes the input less the last model's operating point, and `offsets` (frames, outputs) is to be added.
    """

    def __init__(self, trajectory: Trajectory, start: int) -> None:
        starts, terms = trajectory.starts, Terms(trajectory[-1], None)
        first, last = np.maximum(np.searchsorted(starts, [start, start + WINDOW_FRAMES - 1], side="right") - 1, 0)
        models, begins = (
            [trajectory[k] for k in range(first, last + 1)],
            np.append(0, starts[first + 1 : last + 1] - start),
        )
        structures, _, offsets, _ = zip(*map(terms.of, models), strict=True)
        if max(each.memory for each in structures) > MAX_WARM_UP_FRAMES:
            raise InputError(f"near frame {start} a model rings for over {MAX_WARM_UP_FRAMES} frames: use sections")
        self.start, self.delay = start, min(model.delay for model in models)
        self.lead = min(start, max(each.delay + each.memory for each in structures) - self.delay)
        self.offsets: Array = np.repeat(offsets, np.diff(begins, append=WINDOW_FRAMES), axis=0)
        begins[1:] += self.lead
        system = from_models(
            [replace(m, delay=m.delay - self.delay) for m in models], begins, self.lead + WINDOW_FRAMES
        )
        if np.sum(np.square(system.orders, dtype=float)) > MAX_WINDOW_ENTRIES:
            raise InputError(
                f"near frame {start} the models have too many states, or ring too long, for a Givens cascade: "
                "reduce them, or use sections"
            )
        self.cascade: GivensCascade = givens_cascade(system)
