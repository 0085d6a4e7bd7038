"""Products with the Gram matrix of an FIR fit: a block Toeplitz matrix, plus one triangular product for each edge."""

from streamflow.arrays import Array
from streamflow.kernels.fourier import backward, forward, multiply_spectra
from streamflow.kernels.jit import borrowing_kernel, flush_subnormals, restore_subnormals
from streamflow.kernels.simd import fetch, put


@borrowing_kernel
def gram_product(table: Array, x: Array, matrix: Array, edges: Array, steps: Array, work: Array, out: Array) -> None:
    """`out[o] = (T + sum over e of steps[e] E_e E_e') x[o]`, for `x` and `out` shaped (outputs, inputs, taps).

    `matrix` (inputs, inputs, 2 size) is the spectrum of T, and `edges` (steps, inputs, 2 size) those of the first
    columns of the lower triangular Toeplitz matrices E. `work` is (2 inputs + 1, 1, 2 size).
    """
    mode = flush_subnormals()
    (outputs, inputs, taps), width = x.shape, matrix.shape[2]
    size, totals, part = width // 2, inputs * width, 2 * inputs * width
    for o in range(outputs):
        for i in range(inputs):
            for k in range(taps):
                put(work, i * width + k, fetch(x, (o * inputs + i) * taps + k))
            for k in range(taps, width):
                put(work, i * width + k, 0.0)
            forward(table, work, i * width, size)
            for j in range(inputs):
                at = (j * inputs + i) * width
                multiply_spectra(work, i * width, matrix, at, 1.0, 1.0, i > 0, work, totals + j * width, size)
        for e in range(len(steps)):
            for i in range(inputs):
                multiply_spectra(work, i * width, edges, (e * inputs + i) * width, 1.0, -1.0, i > 0, work, part, size)
            backward(table, work, part, size)
            for k in range(taps, width):
                put(work, part + k, 0.0)
            forward(table, work, part, size)
            for j in range(inputs):
                at, step = (e * inputs + j) * width, fetch(steps, e)
                multiply_spectra(work, part, edges, at, step, step, e >= 0, work, totals + j * width, size)
        for j in range(inputs):
            backward(table, work, totals + j * width, size)
            for k in range(taps):
                put(out, (o * inputs + j) * taps + k, fetch(work, totals + j * width + k))
    restore_subnormals(mode)
