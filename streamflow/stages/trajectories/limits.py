"""What the exact inverse can take. Nothing here loads SciPy or Numba."""

from streamflow.lti.trajectory import Trajectory

MAX_STATES = 256
"""Of one model. An FIR has a state for each input and each tap after the first."""
MAX_JOINT_STATES, MAX_BASES = 512, 4
"""Of the models that overlap in time, the difference of their delays included."""
MAX_WARM_UP_FRAMES = 1 << 15
KEPT_GAINS_BYTES = 1 << 27
MAX_RECORD_BYTES = 1 << 31
STRETCH_FRAMES = 1024


def _width(trajectory: Trajectory) -> int:
    return trajectory.order + trajectory[0].inputs + 8


def longest_record(trajectory: Trajectory) -> int:
    """The most frames that are solved whole. Their signals are kept, and a covariance for each stretch."""
    model, width = trajectory[0], _width(trajectory)
    frame_bytes = 8 * (5 * model.outputs + 4 * model.inputs + 1) + 8 * width * width // STRETCH_FRAMES
    joint = min(MAX_BASES * width, MAX_JOINT_STATES)
    model_bytes = 8 * len(trajectory) * model.outputs * width + 32 * (len(trajectory.legs) - 1) * joint * joint
    return max(0, MAX_RECORD_BYTES - model_bytes) // frame_bytes


def longest_sweep(trajectory: Trajectory) -> int:
    """The frames whose gains are all kept."""
    return KEPT_GAINS_BYTES // (8 * trajectory[0].outputs * _width(trajectory))
