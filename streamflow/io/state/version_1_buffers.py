"""Conversions for `migrations`: version 1 stored empty rings and spectra, where later ones store only samples.

Samples that are recovered from spectra are right to rounding, about -300 dB.
"""

from typing import Any

import numpy as np

from streamflow.arrays import Array

_SHORT, _MIDDLE, _LONG = 64, 512, 4096  # taps in the partitions of version 1


def history(items: dict[str, Any]) -> dict[str, Any]:
    return {"capacity": len(items["ring"]), "end": items["end"], "filled": items["ring"][: items["end"]]}


def partitioned_filter(items: dict[str, Any]) -> dict[str, Any]:
    """The spectrum of the partition that begins at tap p stood at index 2 p of `bank`."""
    bank, parts = items["bank"], [items["head"]]
    for size, end in ((_SHORT, _MIDDLE), (_MIDDLE, _LONG), (_LONG, bank.shape[1] // 2)):
        parts += _first_halves(bank[:, 2 * size : 2 * end], size)
    paths = np.hstack(parts)[:, : items["length"]]
    return {"paths": paths, **{name: items[name] for name in ("routes", "outputs", "inputs")}}


def convolver(items: dict[str, Any]) -> dict[str, Any]:
    """`past` held the latest long partition of the input and the present one; `ring` held spectra of pairs of them."""
    position, ring = items["position"], items["ring"]
    windows = _first_halves(ring[:, 2 * _LONG :], _LONG)
    oldest = position // _LONG + 1
    earlier = [windows[(oldest + k) % len(windows)] for k in range(len(windows))]
    frames = np.hstack([*earlier, items["past"][:, : _LONG + position % _LONG]]).T
    recent = frames[max(0, len(frames) - position) :]
    return {"response": items["response"], "capacity": ring.shape[1] // 2, "position": position, "recent": recent}


def _first_halves(spectra: Array, size: int) -> list[Array]:
    """Of the signals of `2 size` samples whose spectra lie end to end in each row."""
    from streamflow.kernels.fourier import transform

    starts = range(0, spectra.shape[1], 2 * size)
    return [transform(spectra[:, start : start + 2 * size].copy(), forward=False)[:, :size] for start in starts]
