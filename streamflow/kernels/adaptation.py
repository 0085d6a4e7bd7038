"""The steps by which a partitioned frequency-domain filter moves, once a hop.

Spectra are those of `fourier`, and `ring` and `bank` are laid out as in `convolution`, with every route present.
"""

import math

from streamflow.arrays import Array
from streamflow.kernels.convolution import clear, keep_windows
from streamflow.kernels.fourier import times, to_samples, to_spectrum
from streamflow.kernels.jit import borrowing_kernel, flush_subnormals, index, restore_subnormals
from streamflow.kernels.simd import LANES, broadcast, fetch, load, maximum, minimum, multiply_add, put, store, total

_REGARD, _EVENNESS = 1e-3, 0.2  # see `kalman_gains`
_CATCH_UP = 2.0  # how strongly evidence of lagging raises the variance


@borrowing_kernel
def error_spectra(errors: Array, out: Array) -> None:
    """Each row of `out` (outputs, 2 size) becomes the spectrum of zeros and then a column of `errors`."""
    mode = flush_subnormals()
    (frames, outputs), width = errors.shape, out.shape[1]
    for o in range(outputs):
        for k in range(0, width, LANES):
            store(out, o * width + k, broadcast(0.0))
        for t in range(frames):
            put(out, (o + 1) * width - frames + t, fetch(errors, t * outputs + o))
        to_spectrum(out, o * width, width // 2)
    restore_subnormals(mode)


@borrowing_kernel
def add_power(ring: Array, slot: int, share: float, out: Array) -> None:
    """Add `share * |window|^2` of each input to `out`."""
    mode = flush_subnormals()
    size, weight = len(out), broadcast(share)
    for x in range(slot * 2 * size, ring.size, ring.shape[1]):
        for k in range(0, size, LANES):
            real, imag = load(ring, x + k), load(ring, x + size + k)
            store(out, k, multiply_add(weight, multiply_add(real, real, imag * imag), load(out, k)))
    restore_subnormals(mode)


@borrowing_kernel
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
    """One step of a Kalman filter that treats each bin by itself: `gains` becomes the error times its gain.

    `belief` is (4, outputs, bins): the response's variance, the least that it has been, the noise's power, and the
    input's recent power. `spread` is the sum of the squared shares. The variance grows by 1 / `forget`, but never past
    the least over `regard`, so a bin that the input has left does not wind up. No bin's gain is more than that of
    the average bin over `evenness`: the partitions' hard edges would carry its moves over to the strong bins.
    """
    mode = flush_subnormals()
    size, plane, one, tiny = len(power), belief.size // 4, broadcast(1.0), broadcast(1e-300)
    for o in range(len(error)):
        scales = broadcast(0.0)
        for k in range(0, size, LANES):
            e, b, now = 2 * o * size + k, o * size + k, load(power, k)
            real, imag = load(error, e), load(error, e + size)
            noise, recent = load(belief, b + 2 * plane), load(belief, b + 3 * plane)
            noise += broadcast(0.3) * (real * real + imag * imag - noise)
            recent += broadcast(0.2) * (now - recent)
            scale = maximum(now, recent) + noise / (load(belief, b) + tiny) + tiny
            store(belief, b + 2 * plane, noise)
            store(belief, b + 3 * plane, recent)
            store(gains, e, scale)
            scales += scale * broadcast(1 / size)
        floor = broadcast(evenness * total(scales))
        for k in range(0, size, LANES):
            e, b = 2 * o * size + k, o * size + k
            gain = one / maximum(load(gains, e), floor)
            store(gains, e, gain * load(error, e))
            store(gains, e + size, gain * load(error, e + size))
            after = load(belief, b) * (one - broadcast(0.25 * spread) * gain * load(power, k))
            least = minimum(after, load(belief, b + plane))
            store(belief, b + plane, least)
            store(belief, b, minimum(after * broadcast(1 / forget), least * broadcast(1 / regard)))
    restore_subnormals(mode)


@borrowing_kernel
def move_partition(ring: Array, newest: int, shares: Array, gains: Array, bank: Array, q: int) -> None:
    """Add `shares[q] * conj(window newest - q) * gains[o]` to partition q of each route to output o."""
    mode = flush_subnormals()
    inputs, slots, size, share = len(ring), len(shares), gains.shape[1] // 2, broadcast(shares[q])
    for route in range(len(bank)):
        g, h = route // inputs * 2 * size, (route * slots + q) * 2 * size
        x = (route % inputs * slots + (newest - q) % slots) * 2 * size
        for k in range(0, size, LANES):
            xr, xi = load(ring, x + k), load(ring, x + size + k)
            real, imag = times(xr, -xi, load(gains, g + k), load(gains, g + size + k))
            store(bank, h + k, multiply_add(share, real, load(bank, h + k)))
            store(bank, h + size + k, multiply_add(share, imag, load(bank, h + size + k)))
    restore_subnormals(mode)


@borrowing_kernel
def move_and_predict(
    ring: Array, newest: int, shares: Array, gains: Array, moved: int, bank: Array, tails: Array, power: Array
) -> None:
    """Move every partition after the first, as `move_partition` would, except for number `moved`.

    The same pass, as a long filter does not fit the cache, leaves what these partitions add to the next hop: its output
    in the second half of `tails`, and the sum of their shares of their windows' power in `power`.
    """
    mode = flush_subnormals()
    inputs, slots, size = len(ring), len(shares), len(power)
    clear(tails, index(0), 2 * size)
    for k in range(0, size, LANES):
        store(power, k, broadcast(0.0))
    for route in range(len(bank)):
        o, row, slot = route // inputs, route % inputs * ring.shape[1], newest
        g, y = o * 2 * size, o * tails.shape[1]
        for q in range(1, slots):
            coming, slot = row + slot * 2 * size, (slot or slots) - 1
            x, h = row + slot * 2 * size, (route * slots + q) * 2 * size
            step, weight = broadcast(0.0 if q == moved else shares[q]), broadcast(0.0 if o else shares[q])
            for k in range(0, size, LANES):
                xr, xi = load(ring, x + k), load(ring, x + size + k)
                real, imag = times(xr, -xi, load(gains, g + k), load(gains, g + size + k))
                hr, hi = multiply_add(step, real, load(bank, h + k)), multiply_add(step, imag, load(bank, h + size + k))
                store(bank, h + k, hr)
                store(bank, h + size + k, hi)
                xr, xi = load(ring, coming + k), load(ring, coming + size + k)
                store(tails, y + k, multiply_add(xr, hr, multiply_add(-xi, hi, load(tails, y + k))))
                store(tails, y + size + k, multiply_add(xr, hi, multiply_add(xi, hr, load(tails, y + size + k))))
                store(power, k, multiply_add(weight, multiply_add(xr, xr, xi * xi), load(power, k)))
    if slots > 1:
        for y in range(0, tails.size, tails.shape[1]):
            to_samples(tails, y, size)
    restore_subnormals(mode)


@borrowing_kernel
def lag_evidence(ring: Array, slot: int, error: Array, gains: Array, belief: Array, trend: Array) -> float:
    """How well the error agrees with going on along the recent moves of one partition, from -1 to 1.

    The errors of an optimal filter are unrelated to its past moves: agreement means that it lags behind the channel,
    and disagreement that it chases noise. `trend` (routes, 2 size) holds those moves, and takes this one in.
    """
    mode = flush_subnormals()
    inputs, size, kept = len(ring), belief.shape[2], broadcast(0.9)
    along = errors = moves = broadcast(0.0)
    for route in range(len(trend)):
        o, x, t = route // inputs, route % inputs * ring.shape[1] + slot * 2 * size, route * 2 * size
        for k in range(0, size, LANES):
            e = 2 * o * size + k
            xr, xi, er, ei = load(ring, x + k), load(ring, x + size + k), load(error, e), load(error, e + size)
            tr, ti = load(trend, t + k), load(trend, t + size + k)
            real, imag = times(xr, xi, tr, ti)
            weight = broadcast(1.0) / (load(belief, belief.size // 2 + o * size + k) + broadcast(1e-300))
            along += weight * (real * er + imag * ei)
            errors += weight * (er * er + ei * ei)
            moves += weight * (real * real + imag * imag)
            real, imag = times(xr, -xi, load(gains, e), load(gains, e + size))
            store(trend, t + k, multiply_add(kept, tr, real))
            store(trend, t + size + k, multiply_add(kept, ti, imag))
    restore_subnormals(mode)
    return total(along) / ((total(errors) * total(moves)) ** 0.5 + 1e-300)


@borrowing_kernel
def trim_partition(bank: Array, part: int, size: int, taps: int) -> None:
    """Clear one partition of every route beyond its first `taps`."""
    mode = flush_subnormals()
    for route in range(len(bank)):
        start = route * bank.shape[1] + part * 2 * size
        to_samples(bank, start, size)
        for k in range(start + taps, start + 2 * size):
            put(bank, k, 0.0)
        to_spectrum(bank, start, size)
    restore_subnormals(mode)


@borrowing_kernel
def read_taps(bank: Array, part: int, work: Array, out: Array, at: int, taps: int) -> None:
    """The first `taps` of one partition of every route go to `out[route, at:]`. `work` is (1 or more, 2 size)."""
    mode = flush_subnormals()
    width = work.shape[1]
    for route in range(len(bank)):
        for k in range(0, width, LANES):
            store(work, k, load(bank, route * bank.shape[1] + part * width + k))
        to_samples(work, index(0), width // 2)
        for k in range(taps):
            put(out, route * out.shape[1] + at + k, fetch(work, k))
    restore_subnormals(mode)


@borrowing_kernel
def read_response(bank: Array, hop: int, work: Array, out: Array) -> None:
    """`out` (routes, time) becomes the whole response."""
    for at in range(0, out.shape[1], hop):
        read_taps(bank, at // hop, work, out, at, min(hop, out.shape[1] - at))


@borrowing_kernel
def advance_window(past: Array, hop: int, size: int, ring: Array, newest: int) -> None:
    """Keep the spectrum of the window that has just become whole, and make room in `past` for the next hop."""
    keep_windows(past, 2 * size, size, ring, newest * 2 * size)
    for row in range(0, past.size, past.shape[1]):
        for k in range(row, row + 2 * size - hop, min(hop, LANES)):
            store(past, k, load(past, k + hop))


@borrowing_kernel
def keep_every_window(signals: Array, hop: int, size: int, ring: Array) -> None:
    """Fill `ring`, oldest first, from `signals` (inputs, time), in which a window begins at each hop."""
    for slot in range(ring.shape[1] // (2 * size)):
        keep_windows(signals, 2 * size + slot * hop, size, ring, slot * 2 * size)


@borrowing_kernel
def adapt(
    errors: Array,
    ring: Array,
    newest: int,
    shares: Array,
    spread: float,
    main: int,
    forget: float,
    length: int,
    hops: int,
    belief: Array,
    trend: Array,
    power: Array,
    error: Array,
    gains: Array,
    bank: Array,
    head: Array,
    tails: Array,
) -> None:
    """Move a filter of `length` taps by the `errors` of its hop number `hops`. `main` is its largest partition.

    `power` comes from `move_and_predict` on the hop before, and is left so for the next, as are `tails`.
    """
    hop, count, size, first = len(errors), len(shares), len(power), index(0)
    error_spectra(errors, error)
    add_power(ring, newest, shares[0], power)
    kalman_gains(error, power, spread, forget, _REGARD, _EVENNESS, belief, gains)
    growth = math.exp(_CATCH_UP * lag_evidence(ring, (newest - main) % count, error, gains, belief, trend))
    for k in range(belief.size // 4):
        put(belief, k, growth * fetch(belief, k))
    # A move spills over into the padding of its partition, so the partitions are trimmed in turn. The first is used as
    # taps, which leaves that out.
    turn = hops % count
    move_partition(ring, newest, shares, gains, bank, first)
    read_taps(bank, first, error, head, first, head.shape[1])
    if turn:
        move_partition(ring, newest, shares, gains, bank, turn)
    trim_partition(bank, turn, size, min(hop, length - turn * hop))
    move_and_predict(ring, newest, shares, gains, turn, bank, tails, power)
