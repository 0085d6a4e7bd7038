"""What an identifier does once a hop: measure the hop, and move a partitioned frequency-domain filter."""

from streamflow.arrays import Array
from streamflow.kernels.jit import flush_subnormals, kernel, reordering_kernel, restore_subnormals
from streamflow.kernels.simd import LANES, broadcast, load, multiply_add, store


@reordering_kernel
def hop_powers(inputs: Array, outputs: Array, errors: Array) -> tuple[float, float, float, float, int]:
    """The mean power in a frame of the inputs, outputs, predictions and errors, and the outputs at full scale."""
    mode = flush_subnormals()
    u, y, e = inputs.reshape(-1), outputs.reshape(-1), errors.reshape(-1)
    given = heard = predicted = wrong = 0.0
    at_limit = beyond = 0
    for k in range(len(u)):
        given += u[k] * u[k]
    for k in range(len(y)):
        heard += y[k] * y[k]
        predicted += (y[k] - e[k]) * (y[k] - e[k])
        wrong += e[k] * e[k]
        at_limit += abs(y[k]) >= 0.9999
        beyond += abs(y[k]) > 1.0
    restore_subnormals(mode)
    frames = len(inputs)
    return given / frames, heard / frames, predicted / frames, wrong / frames, 0 if beyond else at_limit


@kernel
def partition_power(ring: Array, newest: int, shares: Array, out: Array) -> None:
    """`out = sum of shares[q] * |ring[i, newest - q]|^2` over inputs and partitions, for split spectra."""
    mode = flush_subnormals()
    slots, width = ring.shape[1], ring.shape[3]
    out[:] = 0.0
    for i in range(len(ring)):
        for q in range(len(shares)):
            x, share = (i * slots + (newest - q + slots) % slots) * 2 * width, broadcast(shares[q])
            for k in range(0, width, LANES):
                real, imag = load(ring, x + k), load(ring, x + width + k)
                store(out, k, multiply_add(share, multiply_add(real, real, imag * imag), load(out, k)))
    restore_subnormals(mode)


@reordering_kernel
def kalman_gains(
    error: Array,
    power: Array,
    spread: float,
    forget: float,
    regard: float,
    evenness: float,
    belief: Array,
    gains: Array,
) -> None:
    """One step of a Kalman filter that treats each bin by itself: the error times its gain, as split spectra.

    `belief` is (4, outputs, bins): the response's variance, the least that it has been, the noise's power, and the
    input's recent power. `spread` is the sum of the squared shares. The variance grows by 1 / `forget`, but never past
    the least over `regard`, so a bin that the input has left does not wind up. No bin's gain is more than that of
    the average bin over `evenness`: the partitions' hard edges would carry its moves over to the strong bins.
    """
    mode = flush_subnormals()
    for o in range(len(error)):
        variance, least, noise, recent = belief[0, o], belief[1, o], belief[2, o], belief[3, o]
        bins, scale, mean = error.shape[1], gains[o, 0], 0.0
        for k in range(bins):
            noise[k] += 0.3 * (error[o, k].real ** 2 + error[o, k].imag ** 2 - noise[k])
            recent[k] += 0.2 * (power[k] - recent[k])
            scale[k] = max(power[k], recent[k]) + noise[k] / (variance[k] + 1e-300) + 1e-300
            mean += scale[k] / bins
        for k in range(bins):
            real, imag, gain = error[o, k].real, error[o, k].imag, 1 / max(scale[k], evenness * mean)
            gains[o, 0, k], gains[o, 1, k] = gain * real, gain * imag
            after = variance[k] * (1 - 0.25 * gain * spread * power[k])
            least[k] = min(least[k], after)
            variance[k] = min(after / forget, least[k] / (regard + 1e-300))
    restore_subnormals(mode)


@kernel
def move_partitions(ring: Array, newest: int, shares: Array, gains: Array, bank: Array) -> None:
    """`bank[o * inputs + i, q] += shares[q] * conj(ring[i, newest - q]) * gains[o]`, for split spectra."""
    mode = flush_subnormals()
    inputs, slots, width = len(ring), ring.shape[1], ring.shape[3]
    for route in range(len(bank)):
        g = route // inputs * 2 * width
        for q in range(len(shares)):
            x, share = (route % inputs * slots + (newest - q + slots) % slots) * 2 * width, broadcast(shares[q])
            h = (route * len(shares) + q) * 2 * width
            for k in range(0, width, LANES):
                xr, xi = load(ring, x + k), load(ring, x + width + k)
                gr, gi = load(gains, g + k), load(gains, g + width + k)
                store(bank, h + k, multiply_add(share, multiply_add(xr, gr, xi * gi), load(bank, h + k)))
                store(bank, h + width + k, multiply_add(share, xr * gi - xi * gr, load(bank, h + width + k)))
    restore_subnormals(mode)


@reordering_kernel
def lag_evidence(ring: Array, slot: int, error: Array, gains: Array, belief: Array, trend: Array) -> float:
    """How well the error agrees with going on along the recent moves of one partition, from -1 to 1.

    The errors of an optimal filter are unrelated to its past moves: agreement means that it lags behind the channel,
    and disagreement that it chases noise. `trend` (routes, 2, width) holds those moves, and takes this one in.
    """
    mode = flush_subnormals()
    inputs = len(ring)
    along = errors = moves = 0.0
    for route in range(len(trend)):
        o, x, past = route // inputs, ring[route % inputs, slot], trend[route]
        for k in range(error.shape[1]):
            real, imag = x[0, k] * past[0, k] - x[1, k] * past[1, k], x[0, k] * past[1, k] + x[1, k] * past[0, k]
            weight = 1 / (belief[2, o, k] + 1e-300)
            along += weight * (real * error[o, k].real + imag * error[o, k].imag)
            errors += weight * (error[o, k].real ** 2 + error[o, k].imag ** 2)
            moves += weight * (real * real + imag * imag)
            past[0, k] = 0.9 * past[0, k] + x[0, k] * gains[o, 0, k] + x[1, k] * gains[o, 1, k]
            past[1, k] = 0.9 * past[1, k] + x[0, k] * gains[o, 1, k] - x[1, k] * gains[o, 0, k]
    restore_subnormals(mode)
    return along / ((errors * moves) ** 0.5 + 1e-300)
