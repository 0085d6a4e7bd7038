"""Partitioned convolution: the first taps directly, and the rest as products of spectra.

Route r takes input `routes[r, 1]` to output `routes[r, 0]`, and routes are sorted by output. A row of `bank` is a
route's response, with the spectrum of the partition that begins at tap p at index 2 p. A row of `ring` holds the
spectra of an input's latest windows. All arrays of numbers have two axes, so that each kernel is compiled once.
"""

from streamflow.arrays import Array
from streamflow.kernels.fourier import LARGEST, to_samples, to_spectrum
from streamflow.kernels.jit import borrowing_kernel, flush_subnormals, index, restore_subnormals
from streamflow.kernels.simd import LANES, broadcast, fetch, load, multiply_add, put, store

SLACK = 4 * LANES
"""Rows of `past`, `tails` and `sums` run this far beyond their last frame, as whole vectors are read and written."""
HEAD, GROWTH, LONG = 64, 8, LARGEST
STEP = HEAD * GROWTH
SIZES = LONG, STEP, HEAD
"""The taps in the partitions of `convolve`. Those of each size begin that many taps into the response."""


@borrowing_kernel
def convolve_head(
    block: Array, past: Array, at: int, routes: Array, head: Array, tails: Array, phase: int, sums: Array, out: Array
) -> None:
    """Append `block` (frames, inputs) to `past` (inputs, time) at index `at`, and write the filter's output.

    `head` is (routes, taps), and `tails[o, phase:]` is what the later taps add. Each frame sums its taps in the same
    order, wherever the block was cut: by eights, so that a vector of the input serves four vectors of the output.
    """
    mode = flush_subnormals()
    (frames, inputs), outputs, taps, last = block.shape, out.shape[1], head.shape[1], 0
    for i in range(inputs):
        for t in range(frames):
            put(past, i * past.shape[1] + at + t, fetch(block, t * inputs + i))
    for o in range(outputs):
        first = last
        while last < len(routes) and routes[last, 0] == o:
            last += 1
        for t in range(0, frames, SLACK):
            tail = o * tails.shape[1] + phase + t
            a, b = load(tails, tail), load(tails, tail + LANES)
            c, d = load(tails, tail + 2 * LANES), load(tails, tail + 3 * LANES)
            for r in range(first, last):
                for lag in range(min(LANES, taps)):
                    now = routes[r, 1] * past.shape[1] + at + t - lag
                    xb, xc, xd = load(past, now + LANES), load(past, now + 2 * LANES), load(past, now + 3 * LANES)
                    for k in range(0, taps - lag, LANES):
                        xa, tap = load(past, now - k), broadcast(fetch(head, r * taps + lag + k))
                        a, b = multiply_add(tap, xa, a), multiply_add(tap, xb, b)
                        c, d = multiply_add(tap, xc, c), multiply_add(tap, xd, d)
                        xb, xc, xd = xa, xb, xc
            store(sums, t, a)
            store(sums, t + LANES, b)
            store(sums, t + 2 * LANES, c)
            store(sums, t + 3 * LANES, d)
        for t in range(frames):
            put(out, t * outputs + o, fetch(sums, t))
    restore_subnormals(mode)


@borrowing_kernel
def keep_windows(past: Array, end: int, size: int, ring: Array, at: int) -> None:
    """Put the spectrum of `past[i, end - 2 size : end]` at `ring[i, at:]`."""
    mode = flush_subnormals()
    for i in range(len(past)):
        source, target = i * past.shape[1] + end - 2 * size, i * ring.shape[1] + at
        for k in range(0, 2 * size, LANES):
            store(ring, target + k, load(past, source + k))
        to_spectrum(ring, target, size)
    restore_subnormals(mode)


@borrowing_kernel
def _add_partitions(
    ring: Array,
    at: int,
    slots: int,
    newest: int,
    routes: Array,
    bank: Array,
    first: int,
    stop: int,
    size: int,
    sums: Array,
    to: int,
) -> None:
    """Add partitions `first` to `stop - 1` times their windows to the spectra at `sums[:, to]`.

    The windows lie in `slots` places from `ring[:, at]` on. Partition 1 meets the `newest`, and later ones older ones.
    """
    for r in range(len(routes)):
        y, slot = routes[r, 0] * sums.shape[1] + to, newest + 1 - first
        for q in range(first, stop):
            slot += slots if slot < 0 else 0
            x, h = routes[r, 1] * ring.shape[1] + at + slot * 2 * size, r * bank.shape[1] + q * 2 * size
            for k in range(0, size, LANES):
                xr, xi = load(ring, x + k), load(ring, x + size + k)
                hr, hi = load(bank, h + k), load(bank, h + size + k)
                yr, yi = load(sums, y + k), load(sums, y + size + k)
                store(sums, y + k, multiply_add(xr, hr, multiply_add(-xi, hi, yr)))
                store(sums, y + size + k, multiply_add(xr, hi, multiply_add(xi, hr, yi)))
            slot -= 1


@borrowing_kernel
def clear(rows: Array, at: int, count: int) -> None:
    """`rows[:, at : at + count] = 0`, in whole vectors."""
    for row in range(at, rows.size, rows.shape[1]):
        for k in range(row, row + count, LANES):
            store(rows, k, broadcast(0.0))


@borrowing_kernel
def sum_partitions(
    ring: Array, at: int, slots: int, newest: int, routes: Array, bank: Array, count: int, size: int, tails: Array
) -> None:
    """Convolve partitions 1 to `count - 1` with the windows from the `newest` back, into `tails[:, at : at + 2 size]`.

    The windows lie in `slots` places from `ring[:, at]` on. The second half of the result is the next output.
    """
    mode = flush_subnormals()
    clear(tails, at, 2 * size)
    if count > 1:
        _add_partitions(ring, at, slots, newest, routes, bank, index(1), count, size, tails, at)
        for row in range(at, tails.size, tails.shape[1]):
            to_samples(tails, row, size)
    restore_subnormals(mode)


@borrowing_kernel
def _short_partitions(spectra: Array, size: int) -> int:
    """How many partitions of a size under LONG a `ring` or a `bank` has room for."""
    return min(spectra.shape[1] // (2 * size), GROWTH) - 1


@borrowing_kernel
def _renew_short_tails(position: int, size: int, routes: Array, bank: Array, ring: Array, tails: Array) -> None:
    """What partitions of this size, and the longer ones, add to the stretch of `size` frames around `position`.

    Each size keeps its windows in `ring`, and its output in `tails`, from twice that size on.
    """
    slots, count = _short_partitions(ring, size), 1 + _short_partitions(bank, size)
    sum_partitions(ring, 2 * size, slots, position // size % slots, routes, bank, count, size, tails)
    if bank.shape[1] > 2 * size * GROWTH:
        longer = 3 * size * GROWTH + position % (size * GROWTH) // size * size
        for row in range(0, tails.size, tails.shape[1]):
            for k in range(row, row + size, LANES):
                store(tails, 3 * size + k, load(tails, 3 * size + k) + load(tails, longer + k))


@borrowing_kernel
def _step_long_tails(position: int, routes: Array, bank: Array, long_ring: Array, tails: Array) -> None:
    """The share of the work on the LONG partitions that falls to this multiple of STEP.

    Only partition 1 needs the window that ends where its output begins. The others are summed in `tails[:, 4 LONG:]`
    during the stretch before, a few at each step, so that no one block bears a long filter's whole cost.
    """
    mode = flush_subnormals()
    slots, later, step = long_ring.shape[1] // (2 * LONG), bank.shape[1] // (2 * LONG) - 2, position % LONG // STEP
    first, stop = (2 + later * (step - 1) // (GROWTH - 1), 2 + later * step // (GROWTH - 1)) if step else (1, 2)
    newest, size = (position + LONG - 1) // LONG % slots, index(LONG)
    _add_partitions(long_ring, index(0), slots, newest, routes, bank, first, stop, size, tails, 4 * size)
    if step == 0:
        for row in range(2 * LONG, tails.size, tails.shape[1]):
            for k in range(row, row + 2 * LONG, LANES):
                store(tails, k, load(tails, k + 2 * LONG))
            to_samples(tails, row, size)
        clear(tails, 4 * size, 2 * size)
    restore_subnormals(mode)


@borrowing_kernel
def renew_tails(position: int, routes: Array, bank: Array, ring: Array, long_ring: Array, tails: Array) -> None:
    """Leave in `tails` what `convolve` would have, had it run this response up to `position`."""
    if bank.shape[1] > 2 * LONG:
        clear(tails, 4 * index(LONG), 2 * index(LONG))
        for earlier in range(position - position % LONG - LONG + STEP, position, STEP):
            _step_long_tails(earlier, routes, bank, long_ring, tails)
    for size in (STEP, HEAD):
        if bank.shape[1] > 2 * size:
            _renew_short_tails(position, size, routes, bank, ring, tails)


@borrowing_kernel
def convolve(
    block: Array,
    position: int,
    routes: Array,
    head: Array,
    bank: Array,
    past: Array,
    ring: Array,
    long_ring: Array,
    tails: Array,
    sums: Array,
    out: Array,
) -> None:
    """Filter a block that begins at frame `position`. `past` holds 2 LONG frames, the newest in its second half.

    The rings are kept up for any response that they have room for. `tails` starts as zeros. Windows are transformed as
    they end, and tails are summed when their first frame comes, which shares the work between two blocks.
    """
    done = 0
    while done < len(block):
        phase, at = position % HEAD, LONG + position % LONG
        if position % STEP == 0 and bank.shape[1] > 2 * LONG:
            _step_long_tails(position, routes, bank, long_ring, tails)
        for size in (STEP, HEAD):
            if position & (size - 1) == 0 and bank.shape[1] > 2 * size:
                _renew_short_tails(position, size, routes, bank, ring, tails)
        frames = min(len(block) - done, HEAD - phase)
        piece, result = block[done : done + frames], out[done : done + frames]
        convolve_head(piece, past, at, routes, head, tails, 3 * HEAD + phase, sums, result)
        position, done, at = position + frames, done + frames, at + frames
        if at == 2 * LONG and long_ring.size:
            slot = position // LONG % (long_ring.shape[1] // (2 * LONG))
            keep_windows(past, at, index(LONG), long_ring, slot * 2 * LONG)
        for size in (STEP, HEAD):
            if position & (size - 1) == 0 and ring.shape[1] > 2 * size:
                slot = 1 + position // size % _short_partitions(ring, size)
                keep_windows(past, at, size, ring, slot * 2 * size)
        if at == 2 * LONG:
            for row in range(0, past.size, past.shape[1]):
                for k in range(row, row + LONG, LANES):
                    store(past, k, load(past, k + LONG))


@borrowing_kernel
def transform_head(head: Array, first: Array, bank: Array) -> None:
    """Split `head` (routes, taps) into the `first` taps and a `bank` of partitions of that same size."""
    mode = flush_subnormals()
    (routes, taps), size = head.shape, first.shape[1]
    for r in range(routes):
        for k in range(size):
            put(first, r * size + k, fetch(head, r * taps + k))
        for start in range(size, taps, size):
            at, count = r * bank.shape[1] + 2 * start, min(size, taps - start)
            for k in range(count):
                put(bank, at + k, fetch(head, r * taps + start + k))
            for k in range(count, 2 * size):
                put(bank, at + k, 0.0)
            to_spectrum(bank, at, size)
    restore_subnormals(mode)


@borrowing_kernel
def convolve_split_head(
    block: Array,
    past: Array,
    at: int,
    routes: Array,
    tails: Array,
    first: Array,
    bank: Array,
    ring: Array,
    own_tails: Array,
    fresh: bool,
    sums: Array,
    out: Array,
) -> None:
    """As `convolve_head` with `tails[o, at:]`, for a head from `transform_head`.

    `ring` has a slot for each partition of a hop, and `past` holds the hop before. With `fresh`, the slots are filled.
    """
    size, done = first.shape[1], 0
    slots, count = ring.shape[1] // (2 * size), bank.shape[1] // (2 * size)
    while done < len(block):
        phase = at % size
        frames, edge = min(len(block) - done, size - phase), at - phase
        if fresh or phase == 0:
            for end in range(edge - (count - 2) * size if fresh else edge, edge + 1, size):
                keep_windows(past, end, size, ring, end // size % slots * 2 * size)
            sum_partitions(ring, index(0), slots, edge // size % slots, routes, bank, count, size, own_tails)
            for o in range(len(tails)):
                own, later = o * own_tails.shape[1] + size, o * tails.shape[1] + edge
                for k in range(0, size, LANES):
                    store(own_tails, own + k, load(own_tails, own + k) + load(tails, later + k))
        piece, result = block[done : done + frames], out[done : done + frames]
        convolve_head(piece, past, at, routes, first, own_tails, size + phase, sums, result)
        done, at, fresh = done + frames, at + frames, False
