"""Plan the valves of three heating zones from noisy forecasts, when every move wears a valve.

Each hour costs half the squared miss in each zone, twice the squared miss in the total heat, and `WEAR` for each unit
of travel. The plan holds still through the noise and moves for the morning and the evening.
"""

import numpy as np

from streamflow.lti import plan_moves

WEAR = 0.5

hours = np.arange(24)
occupied = ((hours >= 7) & (hours < 19))[:, None]
demand = 0.2 + occupied * np.array([0.6, 0.4, 0.2])
forecast = demand + 0.08 * np.random.default_rng(0).standard_normal(demand.shape)

total = np.full((3, 1), 2.0)  # H = I + total total'
start = demand[0]
plan = plan_moves(forecast + forecast @ total @ total.T, WEAR, start=start, factors=total)

for name, path in (("following the forecast", forecast), ("planned", plan.positions)):
    moves = np.abs(np.diff(path, axis=0, prepend=[start]))
    miss = np.sqrt(np.mean((path - demand) ** 2))
    print(f"{name}: {np.count_nonzero(moves)} moves, travel {moves.sum():.2f}, RMS miss of the true demand {miss:.3f}")
