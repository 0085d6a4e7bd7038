"""Constant offsets, which converters add and no linear response explains."""

from dataclasses import replace

import numpy as np

from streamflow.arrays import Array
from streamflow.lti.fitting.record import Record

_BEYOND_CHANCE = 5  # standard errors of the mean of white noise; real noise is coloured, and needs the margin


def significant_mean(samples: Array, share: float) -> Array:
    """Each channel's mean if it is beyond chance and holds this share of the power, else 0."""
    if not len(samples):
        return np.zeros(samples.shape[1])
    mean = samples.mean(axis=0)
    power = np.vecdot(samples.T, samples.T) / len(samples)
    return np.where(mean**2 > max(share, _BEYOND_CHANCE**2 / len(samples)) * power, mean, 0.0)


def centred(record: Record, inputs: Array, outputs: Array) -> Record:
    """The record less these offsets."""
    if not inputs.any() and not outputs.any():
        return record
    return replace(record, inputs=record.inputs - inputs, outputs=record.outputs - outputs)
