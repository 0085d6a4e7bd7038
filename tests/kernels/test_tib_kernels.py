import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from scipy import linalg, signal

from streamflow.kernels import interpolation, tib
from streamflow.lti import tib_from_pair, tib_from_poles
from streamflow.lti.fitting.compact import regressors
from streamflow.stages.filters.limiter import Limiter
from streamflow.stages.identification.sums import DirectSums, RunningSums

SEEDS = st.integers(0, 10**6)


def random_basis(rng, order, inputs=1, radius=0.95):
    a = rng.standard_normal((order, order))
    return tib_from_pair(radius * a / np.abs(linalg.eigvals(a)).max(), rng.standard_normal((order, inputs)))


def dense_regressors(basis, u):
    n, m = basis.b.shape
    return np.hstack([signal.dlsim((basis.a, basis.b, np.eye(n), np.zeros((n, m)), 1), u)[1].reshape(len(u), n), u])


@given(SEEDS, st.integers(1, 40), st.integers(1, 3))
def test_states_are_those_of_the_dense_system(seed, order, inputs):
    rng = np.random.default_rng(seed)
    basis, u = random_basis(rng, order, inputs), rng.standard_normal((100, inputs))
    np.testing.assert_allclose(regressors(basis, u), dense_regressors(basis, u), atol=1e-12)


@given(SEEDS, st.integers(1, 16), st.floats(0.95, 1))
def test_the_stein_solver_matches_scipy(seed, pairs, forget):
    rng = np.random.default_rng(seed)
    a, q = np.array(random_basis(rng, 2 * pairs).a), np.cov(rng.standard_normal((2 * pairs, 50)))
    expected = linalg.solve_discrete_lyapunov(a / np.sqrt(forget), q / forget)
    np.testing.assert_allclose(tib.solve_stein(a, forget, q), expected, atol=1e-10 * np.abs(expected).max())


@pytest.mark.parametrize("kind", [RunningSums, DirectSums])
@given(SEEDS, st.integers(1, 40), st.integers(1, 3), st.lists(st.booleans(), max_size=8))
def test_gated_sums_are_the_dense_weighted_normal_equations(kind, seed, order, outputs, gate):
    rng, hop, forget, gate = np.random.default_rng(seed), 32, 0.995, [*gate, True]
    basis, coefficients = random_basis(rng, order), rng.standard_normal((outputs, order + 1))
    u = signal.lfilter([1], [1, -0.99], rng.standard_normal((hop * len(gate), 1)), axis=0)
    y, got = rng.standard_normal((2, len(u), outputs))
    sums = kind(basis, outputs, forget ** np.arange(hop - 1.0, -1, -1))
    sums.use(coefficients)
    for k, learn in enumerate(gate):
        start, cut, stop = k * hop, k * hop + int(rng.integers(1, hop)), (k + 1) * hop
        sums.predict(u[start:cut], y[start:cut], 0, got[start:cut])
        sums.predict(u[cut:stop], y[cut:stop], cut - start, got[cut:stop])
        sums.keep_hop(u[start:stop], y[start:stop], forget**hop) if learn else sums.drop_hop()
    rows, kept = dense_regressors(basis, u), np.repeat(gate, hop)
    weighted = rows[kept].T * forget ** np.arange(kept.sum() - 1.0, -1, -1)
    gram, cross = sums.equations()
    np.testing.assert_allclose(got, rows @ coefficients.T, atol=1e-10)
    np.testing.assert_allclose(gram, weighted @ rows[kept], atol=1e-11 * np.abs(gram).max())
    np.testing.assert_allclose(cross, weighted @ y[kept], atol=1e-10)


@pytest.mark.parametrize("poles", [[0.9999, 0.9998, 0], [0.99999j, -0.99999j, -0.9999, 0, 0], [0] * 18, [-0.5]])
def test_running_sums_hold_for_poles_near_the_circle_and_at_zero(rng, poles):
    basis, weights = tib_from_poles(poles), (1 - 1e-6) ** np.arange(4095.0, -1, -1)
    (u, y), sums = rng.standard_normal((2, 4096, 1)), RunningSums(basis, 1, weights)
    assert RunningSums.suits(basis)
    sums.predict(u, y, 0, np.empty_like(y))
    sums.keep_hop(u, y, 1.0)
    rows = dense_regressors(basis, u)
    for got, columns in zip(sums.equations(), (rows, y), strict=True):
        np.testing.assert_allclose(got, rows.T * weights @ columns, atol=1e-9 * len(u))


def test_two_poles_too_slow_for_a_reflection_do_not_suit_running_sums():
    assert not RunningSums.suits(tib_from_poles([1 - 1e-7, 1 - 2e-7]))


def test_nlms_matches_the_textbook_loop(rng):
    rows, y, start = rng.standard_normal((200, 19)), rng.standard_normal((200, 2)), rng.standard_normal((2, 19))
    got, moved = np.empty_like(y), start.copy()
    tib.predict_rows(rows, moved, y, 0.5, 0.1, got)
    for row, wanted, made in zip(rows, y, got, strict=True):
        np.testing.assert_allclose(made, start @ row, atol=1e-12)
        start += 0.5 * np.outer(wanted - start @ row, row) / (row @ row + 0.1)
    np.testing.assert_allclose(moved, start, atol=1e-12)


def test_states_decay_to_zero_without_turning_subnormal(rng):
    states = regressors(random_basis(rng, 8, radius=0.5), np.eye(3000, 1))
    assert not np.any((states != 0) & (np.abs(states) < np.finfo(float).tiny))
    assert not states[-1].any()


def test_a_drifting_delay_reads_a_tone_where_it_should():
    t, out = np.arange(3000), np.empty((2000, 1))
    interpolation.read_drifting(np.sin(2.5 * t)[:, None], 0, 1000, 40.3, 3e-4, 0, interpolation.sinc_table(), out)
    np.testing.assert_allclose(out[:, 0], np.sin(2.5 * (t - 40.3 - 3e-4 * t))[1000:], atol=3e-4)


@given(SEEDS, st.integers(0, 30), st.integers(1, 500))
def test_the_limiter_matches_its_definition_wherever_blocks_are_cut(seed, ahead, cut):
    x = np.random.default_rng(seed).standard_normal((600, 2)) * np.repeat([0.1, 1, 0.1], 200)[:, None]
    limiter = Limiter(0.9, ahead, 2, 1000)
    got = np.vstack([limiter.process(x[:cut]), limiter.process(x[cut:])])
    needs, held = np.pad(np.minimum(1, 0.9 / np.abs(x).max(axis=1)), (ahead, 0), constant_values=1), [1.0] * (ahead + 1)
    for t in range(len(x)):
        held.append(min(needs[t : t + ahead + 1].min(), held[-1] + limiter.release * (1 - held[-1])))
    gain = np.convolve(held[1:], np.ones(ahead + 1) / (ahead + 1), "valid")[:, None]
    np.testing.assert_allclose(got, gain * np.pad(x, ((ahead, 0), (0, 0)))[: len(x)], atol=1e-12)
    assert np.abs(got).max() <= 0.9
    assert limiter.limited_frames == np.sum(gain < 0.999)
