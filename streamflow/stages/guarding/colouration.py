"""How uneven the sound at the microphones is with a correction, and would be without it. No model is consulted."""

import numpy as np
from scipy import fft

from streamflow.arrays import Array
from streamflow.lti.correction import default_band, plain_routing

_SEGMENTS = 8  # side by side in a window; twice as many overlap
_COHERENT = 0.6  # the share of a bin's heard power that the drive must explain, beyond what chance would
_ENOUGH = 0.3  # of the band that the programme fills
_FILLED = 1e-5  # of the programme's strongest bin


def colouration_db(
    programme: Array, drive: Array, heard: Array, rate: float, band_hz: tuple[float, float] | None
) -> tuple[float, float] | None:
    """The spread of the response in dB over log frequency, corrected and plain. None if too little was heard.

    The channel is measured as the part of `heard` that is coherent with `drive`, which a voice in the room is not. What
    error it has is the same in both figures.
    """
    programme, drive, heard = (np.nan_to_num(signal, posinf=0, neginf=0) for signal in (programme, drive, heard))
    size, lag = len(drive) // _SEGMENTS, _lag(drive, heard)
    low, high = band_hz or default_band(rate)
    hertz = fft.rfftfreq(size, 1 / rate)
    band = (hertz >= max(low, 2 * hertz[1])) & (hertz <= high)
    routed = programme @ plain_routing(drive.shape[1], programme.shape[1]).T
    plain, driven, got = (
        _spectra(signal, size)[band] for signal in (routed[: len(drive) - lag], drive[: len(drive) - lag], heard[lag:])
    )
    wanted = np.sum(np.abs(plain) ** 2, axis=(1, 2))
    if not wanted.any():
        return None
    channel = np.linalg.pinv(driven, 1e-3) @ got  # (bins, loudspeakers, microphones)
    corrected, uncorrected, total = (
        np.sum(np.abs(part) ** 2, axis=(1, 2)) for part in (driven @ channel, plain @ channel, got)
    )
    chance = min(0.5, 2 * driven.shape[2] / driven.shape[1])
    weights = (wanted > _FILLED * wanted.max()) / hertz[band]
    usable = (weights > 0) & (corrected > (chance + (1 - chance) * _COHERENT) * total) & (uncorrected > 0)
    if weights[usable].sum() < _ENOUGH * weights.sum():
        return None
    with_it, without = (_spread(power[usable] / wanted[usable], weights[usable]) for power in (corrected, uncorrected))
    return with_it, without


def _lag(drive: Array, heard: Array) -> int:
    """Of the strongest arrival, up to half the window."""
    size = 2 * len(drive)
    cross = fft.rfft(heard.sum(axis=1), size) * fft.rfft(drive.sum(axis=1), size).conj()
    return int(np.argmax(np.abs(fft.irfft(cross / (np.abs(cross) ** 0.8 + 1e-300))[: len(drive) // 2])))


def _spectra(signal: Array, size: int) -> Array:
    """(bins, segments, channels)."""
    segments = np.lib.stride_tricks.sliding_window_view(signal, size, axis=0)[:: size // 2]
    return np.moveaxis(fft.rfft(segments * np.hanning(size)), -1, 0)


def _spread(powers: Array, weights: Array) -> float:
    levels = 10 * np.log10(powers)
    return float(np.sqrt(np.average((levels - np.average(levels, weights=weights)) ** 2, weights=weights)))
