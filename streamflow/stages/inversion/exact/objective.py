"""What the exact correction minimises, written as the smoother's equations.

With r the signal, u the drive and T the channel over its level, the cost is

    |T u - r, as late as the channel's main sound|^2  +  |W (u - r)|^2  +  beta |u|^2

W passes only what lies outside the band, so there the signal is left alone. The regularisation weight beta is the
least that keeps the gain within the boost limit, and so is next to nothing for a model that needs no more than that.
"""

import hashlib
from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np
from scipy import linalg, signal

from streamflow.arrays import Array
from streamflow.errors import InputError
from streamflow.lti.channel import ChannelModel
from streamflow.lti.conversion import as_system
from streamflow.lti.systems import Fir, StateSpace
from streamflow.lti.tib.basis import to_tib
from streamflow.stages.trajectories.layout import Structure
from streamflow.stages.trajectories.terms import memory_of, require_small_and_real
from streamflow.storable import storable

_EDGE_ORDER = 3  # of W at each end of the band; a steeper one rings for longer than a usual look-ahead
_OUTSIDE_GAIN = 10.0  # of W far outside the band, where a hundredth of the correction is then left
_EDGE_REJECTION_DB = 50.0  # from there to inside the band, where W then causes an error of -60 dB
_MIN_REGULARISATION = 1e-5  # an error of -100 dB, which keeps the equations well conditioned
_HEADROOM = 0.96  # of the boost limit, for the ripple of a finite look-ahead
_ANGLES = np.union1d(np.linspace(0, np.pi, 512), np.geomspace(1e-4, 0.2, 128))  # radians a frame, where gain is judged
_LEVEL_QUANTILE = 0.25  # of the time: the weak stretches stay in reach of the boost, and a brief dropout sets nothing
_TARGET_TAPS = 1 << 14  # of a response, in which its level and its main sound are found


@storable("moving_target")
@dataclass(frozen=True)
class Target:
    """For each output, the gain that the corrected channel is to have, and the frames after which it is to answer."""

    levels: Array
    delays: Array


def target_of(models: Sequence[ChannelModel], band: tuple[float, float]) -> Target:
    """Over the models, the lower quartile of the mean level in dB on a log frequency axis, and the median main tap.

    `band` is in units of half the rate.
    """
    places = np.geomspace(max(band[0], 1 / _TARGET_TAPS), min(band[1], 1.0), 256) * _TARGET_TAPS
    levels, delays = [], []
    for model in models:
        taps = model.taps(_TARGET_TAPS)
        spectrum = np.fft.rfft(taps, 2 * _TARGET_TAPS, axis=0)[np.rint(places).astype(int)]
        gains = np.linalg.norm(spectrum, axis=2)
        levels.append(np.exp(np.log(np.maximum(gains, 1e-6 * gains.max(axis=0) + 1e-300)).mean(axis=0)))
        delays.append(model.delay + np.abs(taps).max(axis=2).argmax(axis=0))
    level = np.quantile(levels, _LEVEL_QUANTILE, axis=0)
    if level.min() < 1e-100:
        raise InputError(f"output {level.argmin() + 1} of the model has no response inside the band")
    return Target(level, np.quantile(delays, 0.5, axis=0, method="higher"))


def outside_band_sections(band: tuple[float, float]) -> list[Array]:
    """W, as the second-order sections of one filter for each end of the band that leaves something out."""
    edges = [(edge, kind) for edge, kind in zip(band, ("lowpass", "highpass"), strict=True) if 0 < edge < 1]
    filters = [signal.cheby2(_EDGE_ORDER, _EDGE_REJECTION_DB, edge, kind, output="sos") for edge, kind in edges]
    for sections in filters:
        sections[0, :3] *= _OUTSIDE_GAIN
    return filters


@storable("moving_objective", "limit penalty penalty_power")
class Objective:
    """Turns each model into rows: one for each output, then one for each filter of W and input."""

    def __init__(self, filters: list[Array], inputs: int, max_boost_db: float) -> None:
        self.limit = max(1.0, _HEADROOM * 10 ** (max_boost_db / 20))
        self.penalty = _penalty_system(filters, inputs)
        responses = (signal.freqz_sos(sections, _ANGLES)[1] for sections in filters)
        self.penalty_power = sum((np.abs(response) ** 2 for response in responses), np.zeros(len(_ANGLES)))
        self.rebuild()

    def rebuild(self) -> None:
        """Empty the cache of what was derived from the last model."""
        self.shape: tuple[int, int, str] | None = None
        """The delay, the taps and a digest of the pair of the models that the next three attributes serve."""
        self.structure: Structure | None = None
        self.to_balanced: Array = np.zeros(0)
        self.responses: Array = np.zeros(0)
        """(what a model reads, angles * inputs)."""

    def of(self, model: ChannelModel, delay: int, levels: Array) -> tuple[Structure, Array, float]:
        """The structure for the model at this delay, the rows that read it, and the weight that they include."""
        system, penalty = model.system, self.penalty
        require_small_and_real(system)
        if isinstance(system, Fir):
            taps, a, b = len(system.taps), np.zeros((0, 0)), np.zeros((0, model.inputs))
            own = system.taps.swapaxes(0, 1).reshape(model.outputs, -1) / levels[:, None]
        else:
            taps, a, b = 1, system.a, system.b
            own = np.hstack([system.d, system.c]) / levels[:, None]
        shape = delay, taps, hashlib.blake2b(a.tobytes() + b.tobytes(), digest_size=16).hexdigest()
        if self.structure is None or shape != self.shape:
            self.structure, self.shape = self._restructure(delay, taps, a, b), shape
        line = taps * model.inputs
        rows = np.zeros((model.outputs + penalty.outputs, own.shape[1] + penalty.order))
        rows[: model.outputs, : own.shape[1]] = own
        rows[model.outputs :, : model.inputs] = penalty.d
        rows[model.outputs :, own.shape[1] :] = penalty.c
        rows[:, line:] = rows[:, line:] @ self.to_balanced
        weight = float(self._regularisation(own) ** -0.5)
        return self.structure, weight * rows, weight

    def _restructure(self, delay: int, taps: int, a: Array, b: Array) -> Structure:
        inputs = b.shape[1]
        joint = StateSpace(
            linalg.block_diag(a, self.penalty.a), np.vstack([b, self.penalty.b]), np.eye(len(a) + self.penalty.order)
        )
        balanced = to_tib(joint)[1] if joint.order else joint
        line = np.kron(np.exp(-1j * np.outer(np.arange(taps), _ANGLES)), np.eye(inputs))
        states = StateSpace(a, b, np.eye(len(a))).frequency_response(_ANGLES).swapaxes(0, 1) if len(a) else line[:0]
        self.responses = np.vstack([line, states.reshape(len(a), line.shape[1])])
        self.to_balanced = balanced.c
        return Structure.of(delay, taps, balanced.a, balanced.b, max(taps, memory_of(balanced.a)))

    def _regularisation(self, rows: Array) -> float:
        """Where the channel has the singular value s, the gain is at most (s + W^2) / (s^2 + W^2 + beta)."""
        response = (rows @ self.responses).reshape(len(rows), len(_ANGLES), -1).swapaxes(0, 1)
        if min(response.shape[1:]) == 1:
            values = np.sqrt((response.real**2 + response.imag**2).sum(axis=(1, 2)))[:, None]
        else:
            values = np.linalg.svd(response, compute_uv=False)
        power = self.penalty_power[:, None]
        return max(_MIN_REGULARISATION, float(np.max((values + power) / self.limit - values**2 - power)))


def _penalty_system(filters: list[Array], inputs: int) -> StateSpace:
    """Each filter on each input, in that order."""
    a, b, c, d = np.zeros((0, 0)), np.zeros((0, inputs)), np.zeros((0, 0)), np.zeros((0, inputs))
    for sections in filters:
        one = as_system(sections).to_state_space()
        each = [np.kron(np.eye(inputs), matrix) for matrix in (one.a, one.b, one.c, one.d)]
        a, c = linalg.block_diag(a, each[0]), linalg.block_diag(c, each[2])
        b, d = np.vstack([b, each[1]]), np.vstack([d, each[3]])
    return StateSpace(a, b, c, d)
