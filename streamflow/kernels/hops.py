"""An identifier's bookkeeping: frames go from a block into its rings and the present hop, and their errors come back.

The frames are `first` to `stop` of the block, begin at frame `position` of the stream, and lie within one hop. Rings
hold whole hops. A tracker has the block's channels from `column` on.
"""

from streamflow.arrays import Array
from streamflow.kernels.jit import borrowing_kernel, flush_subnormals, reordering_kernel, restore_subnormals
from streamflow.kernels.simd import fetch, put


@borrowing_kernel
def _copy(source: Array, first: int, column: int, frames: int, target: Array, at: int) -> None:
    """`target[at : at + frames] = source[first : first + frames, column : column + channels]`."""
    stride, channels = source.shape[1], target.shape[1]
    for c in range(channels):
        for t in range(frames):
            put(target, (at + t) * channels + c, fetch(source, (first + t) * stride + column + c))


@borrowing_kernel
def take_frames(
    inputs: Array,
    outputs: Array,
    column: int,
    first: int,
    stop: int,
    position: int,
    delay: int,
    input_ring: Array,
    output_ring: Array,
    aligned: Array,
    heard: Array,
) -> None:
    """Keep both signals in their rings. The hop's `heard` gets the outputs, and `aligned` the inputs `delay` before.

    The delay is at most the input ring less a hop.
    """
    frames, size, phase = stop - first, len(input_ring), position % len(heard)
    _copy(inputs, first, column, frames, input_ring, position % size)
    _copy(outputs, first, column, frames, output_ring, position % len(output_ring))
    _copy(outputs, first, column, frames, heard, phase)
    channels, start = aligned.shape[1], (position - delay) % size
    before_wrap = min(frames, size - start) * channels
    for k in range(before_wrap):
        put(aligned, phase * channels + k, fetch(input_ring, start * channels + k))
    for k in range(before_wrap, frames * channels):
        put(aligned, phase * channels + k, fetch(input_ring, k - before_wrap))


@borrowing_kernel
def give_errors(
    heard: Array,
    errors: Array,
    ring: Array,
    presence: float,
    column: int,
    first: int,
    stop: int,
    position: int,
    out: Array,
) -> None:
    """Turn the predictions in the hop's `errors` into errors, and keep them in `ring`.

    `out` gets the errors of the predictions turned down to `presence`.
    """
    (hop, channels), stride, absent = heard.shape, out.shape[1], 1 - presence
    phase, at = position % hop, position % len(ring)
    for c in range(channels):
        for t in range(stop - first):
            k = (phase + t) * channels + c
            predicted = fetch(errors, k)
            error = fetch(heard, k) - predicted
            put(errors, k, error)
            put(ring, (at + t) * channels + c, error)
            put(out, (first + t) * stride + column + c, error + absent * predicted)


@reordering_kernel
def energy_of(inputs: Array, outputs: Array) -> float:
    """Of both blocks together. It is not finite if a sample is not."""
    mode, energy = flush_subnormals(), 0.0
    for block in (inputs, outputs):
        for k in range(block.size):
            energy += fetch(block, k) * fetch(block, k)
    restore_subnormals(mode)
    return energy


@reordering_kernel
def hop_powers(inputs: Array, outputs: Array, errors: Array) -> tuple[float, float, float, float, int]:
    """The mean power in a frame of the inputs, outputs, predictions and errors, and the outputs at full scale."""
    mode = flush_subnormals()
    given = heard = predicted = wrong = 0.0
    at_limit = beyond = 0
    for k in range(inputs.size):
        given += fetch(inputs, k) * fetch(inputs, k)
    for k in range(outputs.size):
        y, e = fetch(outputs, k), fetch(errors, k)
        heard += y * y
        predicted += (y - e) * (y - e)
        wrong += e * e
        at_limit += abs(y) >= 0.9999
        beyond += abs(y) > 1.0
    restore_subnormals(mode)
    frames = len(inputs)
    return given / frames, heard / frames, predicted / frames, wrong / frames, 0 if beyond else at_limit
