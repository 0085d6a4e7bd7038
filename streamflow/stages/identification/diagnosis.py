"""Why a stream ended with no model, or with one that explains little."""

from dataclasses import replace

import numpy as np

from streamflow.lti.fitting.alignment import strongest_lag
from streamflow.lti.fitting.knowledge import Limits
from streamflow.lti.fitting.record import Record, section

FEWEST_FRAMES = 128
_SLACK = 2  # frames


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
    if lag < -_SLACK:
        return (
            f"The output comes {-1000 * lag / limits.rate:.4g} ms before the input: "
            "swap the two, or put more than that much silence before the output."
        )
    if lag > limits.max_delay:
        return f"The output comes {lag / limits.rate:.3g} s after the input: trim it, or raise 'max_delay_s'."
    return None
