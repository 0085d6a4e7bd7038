"""Response files as a matrix of filters that suits a signal."""

from pathlib import Path

import numpy as np

from streamflow.arrays import Array
from streamflow.errors import InputError
from streamflow.io.audio.reader import check_resampling, read_response, resampled_response
from streamflow.io.models.response_file import MAX_MATRIX_TAPS
from streamflow.stages.contract import MAX_CHANNELS, Format, ParamError


def response_matrix(key: str, paths: Path | list[Path], signal: Format) -> tuple[Array, int]:
    """The taps (time, outputs, inputs) at the signal's rate, and the frames of delay that resampling added.

    A list has one file for each input, whose channels are the outputs. A single file has one channel for all inputs,
    one for each, or any number for a mono signal.
    """
    try:
        files = [_at_rate(path, signal.rate) for path in (paths if isinstance(paths, list) else [paths])]
    except InputError as error:
        raise ParamError(key, str(error)) from None
    inputs, added = signal.channels, max((delay for _, delay in files), default=0)
    responses = [np.pad(taps, ((added - delay, 0), (0, 0))) for taps, delay in files]
    counts = [taps.shape[1] for taps in responses]
    as_columns = isinstance(paths, list) or inputs == 1
    if as_columns and len(files) != inputs:
        raise ParamError(key, f"{len(files)} response file(s) for {inputs} channel(s)", "List one for each channel.")
    if len(set(counts)) > 1:
        raise ParamError(key, f"the files have {counts} channels", "Give each the same number: one for each output.")
    if not as_columns and counts[0] not in (1, inputs):
        advice = f"Use a file with 1 or {inputs} channels, or list one file for each input channel."
        raise ParamError(key, f"the response has {counts[0]} channels but the signal has {inputs}", advice)
    shape = max(map(len, responses)), counts[0] if as_columns else inputs, inputs
    if shape[1] > MAX_CHANNELS or np.prod(shape) > MAX_MATRIX_TAPS:
        raise ParamError(key, f"a response of {shape[0]} x {shape[1]} x {inputs} is over {MAX_MATRIX_TAPS} taps")
    matrix = np.zeros(shape)
    if as_columns:
        for column, taps in enumerate(responses):
            matrix[: len(taps), :, column] = taps
    else:
        matrix[:, range(inputs), range(inputs)] = responses[0]
    return matrix, added


def _at_rate(path: Path, rate: float) -> tuple[Array, int]:
    taps, own = read_response(path)
    check_resampling(path, own, rate)
    return resampled_response(taps, own, rate)
