"""Shifted solves with a real upper Hessenberg matrix, for inverse iteration."""

import numpy as np

from streamflow.arrays import Array
from streamflow.kernels.jit import reordering_kernel

_LEAST_PIVOT = 1e-100  # stands in for zero, where a shift is an eigenvalue to the last bit


@reordering_kernel
def shifted_solves(columns: Array, shifts: Array, sides: Array) -> Array:
    """The x with `(H - shift I) x = side`, for each row of `sides`. Row k of `columns` is column k of H.

    Neighbouring columns are combined, from the last to the first and with pivoting, into those of a triangle. Each is
    used for back substitution as soon as it is made, so the triangle is never stored.
    """
    n = len(columns)
    out = np.empty_like(sides)
    factors, swapped = np.zeros(n, np.complex128), np.zeros(n, np.bool_)
    own_re, own_im, rest_re, rest_im = np.empty(n), np.empty(n), np.empty(n), np.empty(n)
    for row in range(len(shifts)):
        shift, x = shifts[row], out[row]
        for i in range(n):
            own_re[i], own_im[i] = columns[n - 1, i], 0.0
            rest_re[i], rest_im[i] = sides[row, i].real, sides[row, i].imag
        own_re[n - 1] -= shift.real
        own_im[n - 1] -= shift.imag
        for k in range(n - 1, 0, -1):
            column, own = columns[k - 1], complex(own_re[k], own_im[k])
            swapped[k] = abs(column[k]) > abs(own)
            pivot = complex(column[k]) if swapped[k] else own if own != 0 else complex(_LEAST_PIVOT)
            factors[k] = (own if swapped[k] else complex(column[k])) / pivot
            x[k] = complex(rest_re[k], rest_im[k]) / pivot
            f, y = factors[k], x[k]
            if swapped[k]:
                for i in range(np.uint64(k)):
                    own_re[i] -= f.real * column[i]
                    own_im[i] -= f.imag * column[i]
                    rest_re[i] -= y.real * column[i]
                    rest_im[i] -= y.imag * column[i]
                own_change, rest_change = f * shift, y * shift
            else:
                for i in range(np.uint64(k)):
                    re, im = own_re[i], own_im[i]
                    own_re[i] = column[i] - f.real * re + f.imag * im
                    own_im[i] = -f.real * im - f.imag * re
                    rest_re[i] -= y.real * re - y.imag * im
                    rest_im[i] -= y.real * im + y.imag * re
                own_change, rest_change = -shift, 0j
            own_re[k - 1] += own_change.real  # the shift, on the diagonal of the column that came in
            own_im[k - 1] += own_change.imag
            rest_re[k - 1] += rest_change.real
            rest_im[k - 1] += rest_change.imag
        own = complex(own_re[0], own_im[0])
        x[0] = complex(rest_re[0], rest_im[0]) / (own if own != 0 else complex(_LEAST_PIVOT))
        for k in range(1, n):
            carried, mixed = x[k - 1], x[k] - factors[k] * x[k - 1]
            x[k - 1], x[k] = (mixed, carried) if swapped[k] else (carried, mixed)
    return out
