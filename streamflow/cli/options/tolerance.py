"""The option `--tolerance` of `reduce` and `export`."""

import math

from streamflow.errors import InputError


def tolerance_ratio(text: str | None) -> float | None:
    """The relative error that 0.01, 1% or -40dB stands for."""
    if text is None:
        return None
    word = text.strip().lower()
    try:
        if word.endswith("db"):
            ratio = 10 ** (float(word[:-2]) / 20)
        else:
            ratio = float(word[:-1]) / 100 if word.endswith("%") else float(word)
    except (ValueError, OverflowError):
        ratio = math.nan
    if not 0 < ratio < 1:
        raise InputError(f"--tolerance must be a relative error between 0 and 1, such as 0.01, 1% or -40dB; got {text}")
    return ratio
