"""A model's main figures, as JSON values."""

from typing import Any

import numpy as np

from streamflow.lti.channel import ChannelModel
from streamflow.lti.systems import Fir
from streamflow.lti.trajectory import Trajectory


def size_of(model: ChannelModel) -> dict[str, Any]:
    """Structure, size and bulk delay. Cheap enough for a running stage's summary."""
    system = model.system
    size = {"taps": len(system.taps)} if isinstance(system, Fir) else {"order": system.order}
    delay = {"delay_frames": model.delay, "delay_ms": 1000 * model.delay / model.rate if model.rate else None}
    return {"structure": "fir" if isinstance(system, Fir) else "state space", **size, **delay}


def describe(model: ChannelModel) -> dict[str, Any]:
    figures: dict[str, Any] = {"inputs": list(model.input_names), "outputs": list(model.output_names)}
    figures |= {"rate_hz": model.rate} | size_of(model)
    radius = 0.0 if isinstance(model.system, Fir) else float(np.abs(model.system.poles()).max(initial=0))
    figures |= {"stable": radius < 1, "largest_pole": f"{radius:.6f}" if radius else None}
    if radius < 1:
        taps = model.taps()
        gain = np.abs(np.fft.fft(taps, max(4096, 2 * len(taps)), axis=0)).max()
        figures["peak_frame"] = model.delay + int(np.argmax(np.sum(np.abs(taps) ** 2, axis=(1, 2))))
        figures["peak_gain_db"] = float(20 * np.log10(gain)) if gain else None
    figures |= {"error_db": model.error_db, "drift_ppm": model.drift_ppm or None}
    for name in ("input_offset", "output_offset", "input_level", "noise_level"):
        values = getattr(model, name)
        figures[name] = values.real.tolist() if values.any() else None
    return figures


def describe_trajectory(trajectory: Trajectory) -> dict[str, Any]:
    """The last model's figures, and the extent of the rest."""
    last, start = trajectory[-1], int(trajectory.starts[-1])
    span = {"last_model_at_frame": start, "last_model_at_s": start / last.rate if last.rate else None}
    sizes = {"most_states": trajectory.order, "longest_delay_frames": trajectory.delay}
    return describe(last) | {"trajectory_models": len(trajectory)} | span | sizes
