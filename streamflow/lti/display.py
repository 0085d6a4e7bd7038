"""A small picture of a response, as SVG, for notebooks. It needs no plotting library and runs no script."""

import html
import math
from collections.abc import Callable, Sequence

import numpy as np

from streamflow.arrays import Array

POINTS = 320
"""Along each curve: about one a pixel."""
MOST_CURVES = 8
_COLOURS = ("#0072b2", "#d55e00", "#009e73", "#cc79a7", "#e69f00", "#56b4e9", "#555555", "#999933")
_WIDTH, _HEIGHT, _TOP, _LEFT, _GAP, _LINE = 320, 190, 36, 56, 72, 16  # pixels
_RANGE_DB = 100  # shown under the peak


def response_svg(
    title: str, names: Sequence[str], frequencies: Array, gains: Array, times: Array, taps: Array, in_hz: bool
) -> str:
    """The gain over log frequency, and the impulse response. `gains` and `taps` have a column for each of `names`."""
    with np.errstate(divide="ignore"):
        levels = 20 * np.log10(np.clip(np.nan_to_num(gains), 1e-300, 1e300))
    levels = np.maximum(levels, levels.max() - _RANGE_DB)
    decades = np.log10(frequencies)
    decade_ticks = np.arange(math.ceil(decades[0]), decades[-1])
    gain_label = "gain in dB, over " + ("Hz" if in_hz else "cycles a sample")
    times, taps = _extremes(times, taps)
    milliseconds = in_hz and times[-1] < 1
    times = times * 1000 if milliseconds else times
    time_label = "impulse response, over " + ("ms" if milliseconds else "seconds" if in_hz else "samples")
    parts = [
        _text(_LEFT, 18, title, "start"),
        *_panel(_LEFT, gain_label, decades, levels, decade_ticks, lambda tick: f"{10**tick:g}"),
        *_panel(_LEFT + _WIDTH + _GAP, time_label, times, taps, _ticks(times[0], times[-1]), "{:g}".format),
    ]
    bottom = _TOP + _HEIGHT + 3 * _LINE
    listed = names if len(names) > 1 else ()
    parts += [_text(_LEFT, bottom + _LINE * k, name, "start", _COLOURS[k]) for k, name in enumerate(listed)]
    size = f'width="{_LEFT + 2 * _WIDTH + _GAP + 24}" height="{bottom + _LINE * len(listed)}"'
    start = f'<svg xmlns="http://www.w3.org/2000/svg" {size} font-family="sans-serif" font-size="12" role="img">'
    return f'{start}<rect width="100%" height="100%" fill="white"/>{"".join(parts)}</svg>'


def _extremes(times: Array, taps: Array) -> tuple[Array, Array]:
    """The least and the greatest tap of each pixel, so that no peak is lost."""
    if len(times) <= 2 * POINTS:
        return times, taps
    starts = np.linspace(0, len(times), POINTS, endpoint=False).astype(int)
    both = np.stack([np.minimum.reduceat(taps, starts), np.maximum.reduceat(taps, starts)], axis=1)
    return np.repeat(times[starts], 2), both.reshape(2 * POINTS, -1)


def _ticks(low: float, high: float) -> Array:
    """Up to six round numbers in the range."""
    unit = 10.0 ** math.floor(math.log10((high - low) / 5))
    step = unit * next(factor for factor in (1, 2, 5, 10, 20) if unit * factor * 5 >= high - low)
    return step * np.arange(math.ceil(low / step), math.floor(high / step) + 1)


def _panel(left: int, label: str, x: Array, curves: Array, ticks: Array, name: Callable[[float], str]) -> list[str]:
    low, high = float(curves.min()), float(curves.max())
    margin = 0.05 * (high - low) if high - low > 1e-6 * abs(high) else 0.1 * abs(high) or 1.0
    low, high, bottom = low - margin, high + margin, _TOP + _HEIGHT

    def across(values: Array) -> Array:
        return left + _WIDTH * (values - x[0]) / (x[-1] - x[0])

    def down(values: Array) -> Array:
        return bottom - _HEIGHT * (values - low) / (high - low)

    parts = [_text(left + _WIDTH / 2, bottom + 2 * _LINE, label, "middle")]
    for tick, at in zip(ticks, across(ticks), strict=True):
        parts += [_line(f"M{at:.1f} {_TOP}V{bottom}", "#ddd"), _text(at, bottom + _LINE, name(tick), "middle")]
    for tick, at in zip(_ticks(low, high), down(_ticks(low, high)), strict=True):
        parts += [_line(f"M{left} {at:.1f}h{_WIDTH}", "#ddd"), _text(left - 6, at + 4, f"{tick:g}", "end")]
    for colour, curve in zip(_COLOURS, curves.T, strict=False):
        points = (f"{u:.1f} {v:.1f}" for u, v in zip(across(x), down(curve), strict=True))
        parts.append(_line("M" + "L".join(points), colour))
    return parts


def _line(path: str, colour: str) -> str:
    return f'<path d="{path}" fill="none" stroke="{colour}"/>'


def _text(x: float, y: float, text: str, anchor: str, colour: str = "#222") -> str:
    shown = html.escape("".join(letter if letter.isprintable() else " " for letter in text[:120]))
    return f'<text x="{x:.1f}" y="{y:.1f}" text-anchor="{anchor}" fill="{colour}">{shown}</text>'
