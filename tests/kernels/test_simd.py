import numba
import numpy as np
import pytest
from numpy.testing import assert_array_equal

from streamflow.kernels import simd
from streamflow.kernels.jit import fma
from streamflow.kernels.simd import LANES


@numba.njit
def every_operation(source, mask, index):
    a, b, c = simd.load(source, 1), simd.load(source, 9), simd.load(source, 17)
    running = a
    running += b
    running *= c
    running -= -a
    results = (
        a + b,
        a - b,
        a * b,
        running,
        simd.shift_in(a, b),
        simd.shift_out(a, b),
        simd.select(mask, a, b),
        simd.broadcast(simd.lane(a, index)),
        simd.broadcast(simd.total(a)),
        simd.multiply_add(a, b, c),
    )
    out = np.empty((len(results) + 1, LANES))
    for k in range(len(results)):
        simd.store(out, k * LANES, results[k])
    for k in range(LANES):
        out[-1, k] = fma(source[1 + k], source[9 + k], source[17 + k])
    return out


@pytest.mark.parametrize(("mask", "index"), [(0, 0), (0b10010110, 3), (-1, 7), (0x1F0, 5)])
def test_every_operation_equals_numpy(rng, mask, index):
    source = rng.standard_normal(25)
    a, b, c = source[1:].reshape(3, LANES)
    out = every_operation(source, mask, index)
    chosen = np.where(mask >> np.arange(LANES) & 1, a, b)
    expected = [a + b, a - b, a * b, (a + b) * c + a, np.r_[a[-1], b[:-1]], np.r_[a[1:], b[0]], chosen]
    assert_array_equal(out[:7], expected)
    assert_array_equal(out[7], a[index])
    np.testing.assert_allclose(out[8], a.sum(), atol=1e-14)
    np.testing.assert_allclose(out[9], a * b + c, atol=1e-14)
    assert_array_equal(out[9], out[10])


@numba.njit
def lane_by_lane(source):
    a, b, out = simd.load(source, 0), simd.load(source, LANES), np.zeros((8, LANES))
    results = a / b, simd.maximum(a, b), simd.minimum(a, b), simd.swap(a, 1), simd.swap(a, 4)
    for k in range(len(results)):
        simd.store(out, k * LANES, results[k])
    for k in range(LANES):
        simd.put(out, 5 * LANES + k, simd.fetch(source, 2 * k))
    simd.put_pairs(out, 8 * LANES - 2, -2, a, b)
    return out


def test_quotients_extremes_swaps_and_single_elements_equal_numpy(rng):
    a, b = source = rng.standard_normal((2, LANES))
    swapped = [a[np.arange(LANES) ^ distance] for distance in (1, 4)]
    out = lane_by_lane(source)
    assert_array_equal(out[:6], [a / b, np.maximum(a, b), np.minimum(a, b), *swapped, source.flat[::2]])
    assert_array_equal(out[6:].reshape(LANES, 2), source.T[::-1])


def test_an_array_with_gaps_is_refused_when_compiling():
    with pytest.raises(numba.TypingError):
        numba.njit(lambda array: simd.total(simd.load(array, 0)))(np.zeros(32)[::2])


def test_aligned_zeros_start_on_a_cache_line():
    arrays = [simd.aligned_zeros(rows, 3) for rows in range(1, 20)]
    assert {array.ctypes.data % 64 for array in arrays} == {0}
    assert_array_equal(arrays[4], np.zeros((5, 3)))
