from unittest import mock

import numpy as np
import pytest

from streamflow import ChannelModel
from streamflow.lti import Fir
from streamflow.stages.inversion.design import InverseSpec, design_inverse
from streamflow.stages.inversion.stationary import StationaryInverse
from streamflow.stages.jobs import Jobs

INTERVAL, INTERVALS = 128, 40


@pytest.mark.parametrize(("growth", "least", "most"), [(1.0, 2, 8), (1.03, INTERVALS, INTERVALS)])
def test_designs_grow_rarer_only_while_the_model_holds_still(growth, least, most):
    """3% is about the model's own error: no news, but worth a swap."""
    inverse = StationaryInverse(InverseSpec(True, 1, 1, 16, 512, None, 12, True, 40), 8, 32, INTERVAL, None)
    jobs = mock.Mock(wraps=Jobs())
    for k in range(INTERVALS):
        inverse.offer(ChannelModel(Fir(growth**k * np.array([1, 0.5])[:, None, None]), error_db=-30))
        inverse.process(np.zeros((INTERVAL, 1)), jobs)
    assert least <= jobs.submit.call_count <= most


@pytest.mark.parametrize(
    ("echo", "added", "is_redesigned"),
    [(0.5, [0.005], True), (2.0, [0.005], False), (2.0, [0.1], True), (2.0, [0.05, -0.1, 0.05], True)],
)
def test_a_change_is_followed_unless_the_correction_misses_far_more_anyway(echo, added, is_redesigned):
    """The look-ahead is too short to undo an echo that is louder than the direct sound.

    The last change is in the treble, which the programme lacks and pink noise does not.
    """
    taps, bass = np.zeros((200, 1, 1)), 1 / (1 + np.arange(1025.0)) ** 2
    taps[[0, 100], 0, 0] = 1, echo
    spec = InverseSpec(False, 1, 1, 64, 4096, None, 12, True, None)
    first = design_inverse(ChannelModel(Fir(taps), rate=8000, error_db=-60, input_spectrum=bass), spec, None)
    taps[50 : 50 + len(added), 0, 0] = np.multiply(added, echo)
    second = design_inverse(ChannelModel(Fir(taps), rate=8000, error_db=-60, input_spectrum=bass), spec, first)
    assert (second is not None) == is_redesigned
