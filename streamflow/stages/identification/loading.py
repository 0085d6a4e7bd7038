"""Each function runs one subject's kernels on a few frames, so that they are loaded, or compiled, ahead of need."""

import functools

import numpy as np

from streamflow.lti.fitting.fir import NormalEquations
from streamflow.lti.fitting.limits import Limits
from streamflow.lti.fitting.record import Timing, delayed, filtered
from streamflow.lti.systems import StateSpace
from streamflow.lti.tib.basis import tib_from_poles, to_tib
from streamflow.stages.identification.adaptive_fir import AdaptiveFir
from streamflow.stages.identification.adaptive_tib import LeastSquaresTib, NlmsTib
from streamflow.stages.identification.settings import AdaptiveFilter, Settings
from streamflow.stages.identification.tracker import Tracker

_HOP, _MEMORY = 4, 64.0


def _noise(frames: int) -> np.ndarray:
    return np.random.default_rng(0).standard_normal((frames, 1))


def _run_one_hop(adaptive: AdaptiveFilter) -> None:
    settings = Settings(Limits(1.0, 0, 4, 1.0), 8, _HOP, _MEMORY, 8, 0, "tib", 2, None, None, 0.0, False)
    tracker, noise = Tracker(settings, 1, 1), _noise(2 * _HOP)
    tracker.start_with(adaptive, Timing(0), None)
    tracker.feed(noise[:_HOP], noise[_HOP:], np.zeros((_HOP, 1)), 0, 0, _HOP)
    tracker.end_hop()


@functools.cache
def fir() -> None:
    """Adaptive FIRs, with short hops and long ones, and a drifting delay."""
    _run_one_hop(AdaptiveFir(np.zeros((8, 1, 1)), _HOP, _MEMORY))
    long, noise = AdaptiveFir(np.zeros((512, 1, 1)), 512, 4096.0), _noise(8)
    long.predict(noise, noise, 0, np.zeros((8, 1)))
    long.system()
    delayed(noise, 0, Timing(0, 1e-6), 0, 1)


@functools.cache
def tib() -> None:
    """Least squares and NLMS on a TIB basis."""
    _run_one_hop(LeastSquaresTib(tib_from_poles([0.5]), np.zeros((1, 2)), _HOP, _MEMORY, None, 0.0))
    _run_one_hop(NlmsTib(tib_from_poles([0.5, -0.5]), np.zeros((1, 3)), _HOP, _MEMORY, 0.1))


def fit() -> None:
    """A refresh's fit of an FIR."""
    inputs, taps = _noise(80), np.zeros((16, 1, 1))
    NormalEquations(inputs, inputs[16:], np.ones(64), 16).solve(taps, taps, np.ones(2), 0.1)
    filtered(inputs, taps)


def reduction() -> None:
    """The balancing with which a refresh finds a TIB basis."""
    a = np.array([[0.5, 0.4, 0.1, 0.0], [-0.4, 0.5, 0.0, 0.1], [0.0, 0.0, 0.2, 0.6], [0.0, 0.0, -0.6, 0.2]])
    to_tib(StateSpace(a, np.ones((4, 1)), np.ones((1, 4))))
