"""Why a stream ended with no model, or with one that explains little."""

from dataclasses import replace

import numpy as np

from streamflow.lti.fitting.alignment import strongest_lag
from streamflow.lti.fitting.limits import Limits
from streamflow.lti.fitting.record import Record, section
from streamflow.stages.identification.hum import hum_in
from streamflow.stages.identification.signal_buffers import SignalBuffers

FEWEST_FRAMES = 128
_CAUSALITY_SLACK = 2  # frames by which the peak of a correlation may come early in a causal channel
_EXCELLENT = 1e-3  # of the output (-30 dB): no false model has an error this small
_POOR = 0.1  # of the output (-10 dB): a model with a larger error is of little use


def complaint(buffers: SignalBuffers, error_ratio: float | None) -> str | None:
    """A warning for the user, if one is due. `error_ratio` is the model's error against the output, if there is one."""
    if error_ratio is not None and error_ratio <= _EXCELLENT:
        return None
    limits = buffers.settings.limits
    if mains := hum_in(buffers.errors_since(0).faded_outputs(), limits.rate):
        return f"mains hum seems to limit the model. Try --hum-hz {mains}, which is 'hum_hz' in a graph."
    cause = likely_cause(buffers.snapshot().record(), limits)
    if error_ratio is not None and error_ratio <= _POOR:
        # Music repeats itself, so even a wrong delay can predict it fairly well.
        return cause and f"the model may be false. {cause}"
    what = "no model was found" if error_ratio is None else "the model explains little of the output"
    return f"{what}. {cause or 'The output is mostly noise or distortion, or needs more states or memory.'}"


def likely_cause(record: Record, limits: Limits) -> str | None:
    """A sentence for the user, from a search over far more lags than the identifier allows, negative ones too."""
    frames, outputs = len(record.outputs), record.usable_outputs()
    if frames >= FEWEST_FRAMES > len(outputs):
        return "Nearly all of the output was lost in dropouts or clipped."
    if frames < FEWEST_FRAMES:
        return f"The signals are too short: at least {FEWEST_FRAMES} frames are needed."
    for name, samples in (("input", record.inputs), ("output", outputs)):
        if not np.ptp(samples, axis=0).any():
            return f"The {name} is silent or constant."
    ahead, first = frames // 2, record.start - record.origin
    early = section(record.inputs, first - ahead, first + frames + ahead)
    late = replace(record, outputs=record.outputs - outputs.mean(axis=0)).faded_outputs()
    found = strongest_lag(early, late, 2 * ahead)
    lag = found[1] - ahead if found else 0
    if lag < -_CAUSALITY_SLACK:
        return (
            f"The output comes {-1000 * lag / limits.rate:.4g} ms before the input: "
            "swap the two, or put more than that much silence before the output."
        )
    if lag > limits.max_delay:
        return f"The output comes {lag / limits.rate:.3g} s after the input: trim it, or raise 'max_delay_s'."
    return None
