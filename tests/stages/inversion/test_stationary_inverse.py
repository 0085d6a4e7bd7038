from unittest import mock

import numpy as np
import pytest

from streamflow import ChannelModel
from streamflow.lti import Fir
from streamflow.stages.inversion.design import InverseSpec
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
