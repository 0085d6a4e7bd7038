"""A small constant system, run on blocks so short that a call to SciPy would cost more than the work."""

from streamflow.arrays import Array
from streamflow.kernels.jit import flush_subnormals, kernel, restore_subnormals


@kernel
def run_stage(stage: Array, state: Array, signal: Array, out: Array) -> None:
    """[next state; out[t]] = stage @ [state; signal[t]] at each frame t. `state` is updated in place."""
    mode, states, previous = flush_subnormals(), len(state), state.copy()
    for t in range(len(signal)):
        for j in range(states):
            previous[j] = state[j]
        for i in range(len(stage)):
            total = 0.0
            for j in range(states):
                total += stage[i, j] * previous[j]
            for j in range(signal.shape[1]):
                total += stage[i, states + j] * signal[t, j]
            if i < states:
                state[i] = total
            else:
                out[t, i - states] = total
    restore_subnormals(mode)
