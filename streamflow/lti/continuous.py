"""Continuous-time systems, and the bilinear map that lets the discrete-time algorithms serve them."""

import math
from dataclasses import dataclass
from typing import Literal

import numpy as np
from numpy.typing import ArrayLike

from streamflow.arrays import Array
from streamflow.errors import InputError
from streamflow.lti.channel import ChannelModel
from streamflow.lti.scaling import evenly_scaled
from streamflow.lti.systems import StateSpace, transfer_function

__all__ = ["ContinuousSystem"]


@dataclass(frozen=True, eq=False, init=False)
class ContinuousSystem:
    """`dx/dt = a x + b u`, `y = c x + d u`, with time in seconds. `d` defaults to zero. The matrices may be sparse."""

    a: Array
    b: Array
    c: Array
    d: Array

    def __init__(self, a: ArrayLike, b: ArrayLike, c: ArrayLike, d: ArrayLike | None = None) -> None:
        vars(self).update(vars(StateSpace(a, b, c, d)))

    @property
    def matrices(self) -> StateSpace:
        """The same four matrices, for the algebra that does not depend on what kind of time passes."""
        return StateSpace(self.a, self.b, self.c, self.d)

    @property
    def order(self) -> int:
        return len(self.a)

    def poles(self) -> Array:
        return self.matrices.poles()

    def frequency_response(self, omega: ArrayLike) -> Array:
        """`d + c (sI - a)^-1 b` at `s = j omega`, omega in radians a second: (len(omega), outputs, inputs)."""
        return transfer_function(self.matrices, 1j * np.atleast_1d(np.asarray(omega, float)))

    def discretise(self, rate: float, method: Literal["zoh", "bilinear"] = "zoh") -> ChannelModel:
        """The model at `rate` samples a second: exact for an input held between samples, or by the bilinear map."""
        from scipy import signal

        if not 0 < rate < math.inf or method not in ("zoh", "bilinear"):
            raise InputError(f"give a positive rate, and the method 'zoh' or 'bilinear'; got {rate} and '{method}'")
        if not self.order:
            return ChannelModel(self.matrices, rate=rate)
        scaled = (*evenly_scaled(self.a, self.b, self.c), self.d)
        return ChannelModel(StateSpace(*signal.cont2discrete(scaled, 1 / rate, method)[:4]), rate=rate)


def centre_frequency(poles: Array) -> float:
    """The frequency, in radians a second, about which the bilinear map keeps stable poles farthest from 1 and -1."""
    return math.sqrt(np.abs(poles).min() * np.abs(poles).max()) if len(poles) else 1.0


def to_laguerre(system: StateSpace, centre: float) -> StateSpace:
    """The discrete system, for these continuous matrices, whose taps are the response's Laguerre coefficients.

    `a` and `b` are those of the bilinear map, but `c` stays and `d` is dropped. That keeps the controllability Gramian,
    and with it the H2 norm.
    """
    identity = np.eye(system.order)
    inverse = np.linalg.inv(centre * identity - system.a)
    return StateSpace(inverse @ (centre * identity + system.a), math.sqrt(2 * centre) * inverse @ system.b, system.c)


def from_laguerre(system: StateSpace, centre: float) -> StateSpace:
    identity = np.eye(system.order)
    inverse = np.linalg.inv(identity + system.a)
    return StateSpace(centre * inverse @ (system.a - identity), math.sqrt(2 * centre) * inverse @ system.b, system.c)


def to_bilinear(system: StateSpace, centre: float) -> StateSpace:
    """The discrete system at `z = (centre + s) / (centre - s)`, less its `d`. It has the same two Gramians."""
    pair = to_laguerre(system, centre)
    return StateSpace(pair.a, pair.b, system.c @ (np.eye(system.order) + pair.a) / math.sqrt(2 * centre))


def from_bilinear(system: StateSpace, centre: float) -> StateSpace:
    pair = from_laguerre(system, centre)
    return StateSpace(pair.a, pair.b, system.c @ (centre * np.eye(system.order) - pair.a) / math.sqrt(2 * centre))
