"""A sensor model that is started in the middle of a stream, and simulated from there row by row."""

import numpy as np

from streamflow.arrays import Array
from streamflow.lti.channel import ChannelModel
from streamflow.lti.sensors.records import held, is_known
from streamflow.lti.sensors.simulation import delayed, ridge_solve, tib_states
from streamflow.lti.systems import StateSpace
from streamflow.lti.tib.basis import to_tib
from streamflow.storable import storable


@storable("running_sensor_model", "model matrix state last in_transit")
class RunningModel:
    """Starts from the state that best explains the rows given. A missing input is taken to be the one before it."""

    def __init__(self, model: ChannelModel, inputs: Array, outputs: Array) -> None:
        basis, system = to_tib(model.system)
        self.model, self.matrix = model, np.block([[system.a, system.b], [system.c, system.d]])
        u = held(inputs - model.input_offset, np.zeros(model.inputs))
        driving = delayed(np.concatenate([u, np.zeros((model.delay + 1, model.inputs))]).T, model.delay)
        self.last, self.in_transit = u[-1].copy(), driving[:, len(u) : -1].T.copy()
        states = tib_states(basis.sections, basis.order, driving[:, : len(u) + 1])
        error = outputs - model.output_offset - (system.c @ states[:, :-1] + system.d @ driving[:, : len(u)]).T
        start = _starting_state(system, error, np.where(model.noise_level > 0, model.noise_level, 1.0))
        self.state = states[:, -1] + np.linalg.matrix_power(system.a, len(u)) @ start

    def simulate(self, inputs: Array) -> Array:
        u, n = held(inputs - self.model.input_offset, self.last), len(self.state)
        line, out = np.concatenate([self.in_transit, u]), np.empty((len(u), self.model.outputs))
        for t in range(len(u)):  # one product a row gives the same bits wherever the rows are cut
            both = self.matrix @ np.concatenate([self.state, line[t]])
            self.state, out[t] = both[:n], both[n:]
        self.last, self.in_transit = u[-1].copy(), line[len(u) :].copy()
        return out + self.model.output_offset


def _starting_state(system: StateSpace, error: Array, noise: Array) -> Array:
    """The state whose free response `c a^t` is nearest to the error, in units of each output's noise."""
    n, known = system.order, is_known(error)
    if not n:
        return np.zeros(0)
    free = StateSpace(system.a, np.eye(n), system.c / noise[:, None]).impulse_response(len(error) + 1)[1:][known]
    gram = free.T @ free
    return ridge_solve(gram, free.T @ (error / noise)[known], 1e-6 * np.trace(gram))
