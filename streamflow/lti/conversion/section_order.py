"""The order of a cascade's sections. In a poor one, the gain on the way can pass that of the whole by 1e20."""

import numpy as np

from streamflow.arrays import Array

_FEW_SECTIONS = 3  # any order of these does


def in_quiet_order(sections: list[tuple[Array, Array]]) -> list[tuple[Array, Array]]:
    """These (numerator, denominator), in falling powers of z, in the order that rounding disturbs least."""
    if len(sections) <= _FEW_SECTIONS or not all(numerator.any() for numerator, _ in sections):
        return sections
    poles = np.concatenate([np.roots(denominator) for _, denominator in sections])
    omega = telling_frequencies(poles)
    points = np.exp(1j * omega)
    gains = np.abs([np.polyval(top, points) / np.polyval(bottom, points) for top, bottom in sections])
    powers = (gains / np.maximum(gains.max(axis=1, keepdims=True), 1e-300)) ** 2 + 1e-60
    return [sections[k] for k in quiet_order(powers, np.gradient(omega))]


def telling_frequencies(poles: Array) -> Array:
    """Frequencies from 0 to pi at which a response shows all it does: spread evenly, by octaves, and on each pole."""
    angles, widths = np.abs(np.angle(poles)), np.abs(1 - np.abs(poles))
    omega = np.concatenate([(np.arange(256) + 0.5) * np.pi / 256, np.geomspace(1e-4, 0.1, 64), angles + widths / 2])
    omega = np.unique(omega[omega < np.pi])
    return omega[np.abs(np.exp(1j * omega)[:, None] - poles).min(axis=1, initial=1) > 1e-9]


def quiet_order(powers: Array, weights: Array) -> list[int]:
    """Next comes the section that leaves the least product of the power gains before and after it.

    That product is the rounding noise which the joint adds to the output. `powers` is (sections, frequencies).
    """
    powers = np.maximum(powers / powers.max(axis=1, keepdims=True), 1e-60)
    logs, inverse = np.log(powers), 1 / powers
    before, after = np.zeros(powers.shape[1]), logs.sum(axis=0)
    order: list[int] = []
    for _ in powers:
        noise = (powers @ (weights * np.exp(before - before.max()))) * (
            inverse @ (weights * np.exp(after - after.max()))
        )
        noise[order] = np.inf
        order.append(int(np.argmin(noise)))
        before, after = before + logs[order[-1]], after - logs[order[-1]]
    return order
