import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from scipy import linalg
from varying_for_tests import Maker, close

from streamflow.errors import InputError, RunError
from streamflow.lti import Fir, StateSpace
from streamflow.timevarying import EndlessSystem, TimeVaryingSystem, defects, minimal_form

REACH = 80  # steps in which everything here has died away


def with_zeros(make, outside, column=(1,), row=(1,)):
    """Order 2, with `outside` zeros outside the circle, between a constant column and row."""
    zeros = make.rng.uniform(0.2, 0.6, 2) * make.rng.choice([-1, 1], 2)
    zeros = zeros * (np.exp(2j * make.rng.random(2)) if make.is_complex else 1)
    zeros[:outside] = 1 / zeros[:outside]
    taps = np.poly(zeros)
    return StateSpace(np.eye(2, k=-1), np.outer([1, 0], row), np.outer(column, taps[1:]), np.outer(column, row))


def dense(system, reach=REACH):
    return system.section(-reach, reach).to_dense()


@given(st.integers(0, 10**6), st.booleans(), st.integers(0, 2), st.integers(0, 2), st.integers(1, 2), st.integers(1, 2))
def test_factors_kernels_and_defects_account_for_the_whole_space(seed, is_complex, early, late, outputs, inputs):
    make = Maker(seed, 3, is_complex)
    column, row = make.array(outputs), make.array(inputs)
    middle = TimeVaryingSystem(
        *(make.array(3, *shape) / 2 for shape in ((2, 2), (2, inputs), (outputs, 2), (outputs, inputs)))
    )
    system = EndlessSystem(with_zeros(make, early, column, row), with_zeros(make, late, column, row), middle)
    far, matrix = 3 * REACH, dense(system, 3 * REACH)
    rows, columns = (slice((far - 10) * count, (far + 10) * count) for count in (outputs, inputs))

    inner, outer = (dense(factor, far) for factor in system.inner_outer())
    close(inner @ outer, matrix, 1e-9)
    lost = np.hstack([dense(system.left_kernel(), far), system.left_defect_space(-far, far)])
    close(lost.conj().T @ matrix[:, columns], np.zeros((lost.shape[1], 20 * inputs)), 1e-8)
    close(inner[rows] @ inner[rows].conj().T + lost[rows] @ lost[rows].conj().T, np.eye(20 * outputs), 1e-9)

    outer, inner = (dense(factor, far) for factor in system.outer_inner())
    close(outer @ inner, matrix, 1e-9)
    lost = np.hstack([dense(system.kernel(), far).conj().T, system.defect_space(-far, far)])
    close(matrix[rows] @ lost, np.zeros((20 * outputs, lost.shape[1])), 1e-8)
    whole = inner[:, columns].conj().T @ inner[:, columns] + lost[columns] @ lost[columns].conj().T
    close(whole, np.eye(20 * inputs), 1e-9)

    near = slice((REACH - 10) * inputs, (REACH + 10) * inputs), slice((REACH - 10) * outputs, (REACH + 10) * outputs)
    expected = linalg.pinv(dense(system), atol=1e-9)[near]
    close(system.least_squares(np.eye(20 * outputs), -10, 10), expected, 1e-6)


@pytest.mark.parametrize("early", range(3))
@pytest.mark.parametrize("late", range(3))
def test_each_zero_that_crosses_the_circle_makes_one_defect(early, late):
    make = Maker(early + 3 * late, 0, False)
    system = EndlessSystem(with_zeros(make, early), with_zeros(make, late))
    left, right = system.left_defect_space(-REACH, REACH), system.defect_space(-REACH, REACH)
    close(left.T @ left, np.eye(max(late - early, 0)))
    close(right.T @ right, np.eye(max(early - late, 0)))
    assert system.left_kernel().section(-REACH, REACH).shape[1] == 0


def test_an_output_that_is_skipped_is_in_the_kernel_and_is_no_defect():
    system = EndlessSystem(StateSpace(0, 1, 0, 1), StateSpace(0, 1, 1, 0))  # the identity, then a delay
    assert system.left_defect_space(-5, 5).shape == (10, 0)
    close(np.abs(dense(system.left_kernel(), 2)), np.array([[0], [1], [1], [0]]) / np.sqrt(2))


def test_a_state_that_the_past_cannot_reach_is_no_defect():
    system = EndlessSystem(StateSpace(0.5, 0, 1, 1), Fir([1, -2]))
    assert system.left_defect_space(-5, 5).shape == (10, 0)
    close(np.abs(dense(system.left_kernel(), 3)).ravel(), np.sqrt(0.75) * np.array([0, 0, 0, 1, 0.5, 0.25]))


def test_the_orders_of_the_two_ends_may_differ():
    middle = TimeVaryingSystem([np.eye(2, 1, -1)], [np.eye(2, 1)], [0.5], [1])
    system = EndlessSystem(Fir([1, 0.5]), Fir([1, 0.1, 0.2]), middle)
    close(system.section(-1, 2).to_dense(), [[1, 0, 0], [0.5, 1, 0], [0.2, 0.1, 1]])
    close(system.least_squares([1, 0.5, 0.2], -1, 2), [1, 0, 0])
    with pytest.raises(InputError, match="give a middle"):
        EndlessSystem(Fir([1, 0.5]), Fir([1, 0.1, 0.2]))
    with pytest.raises(InputError, match="the end"):
        system.section(3, 3)


def test_a_recursion_that_runs_into_a_zero_on_the_circle_ends_with_an_error(monkeypatch):
    monkeypatch.setattr(defects, "MAX_SETTLING_STEPS", 1000)
    with pytest.raises(RunError, match="unit circle"):
        EndlessSystem(Fir([1, -1]), Fir([1, -2])).inner_outer()


def inverse_block(system, width=1):
    """Steps -4 to 4 of the inverse, from a section so long that its ends add only singular values that are rounding."""
    near = slice((REACH - 4) * width, (REACH + 4) * width)
    return linalg.pinv(dense(system), atol=1e-9)[near, near]


@pytest.mark.parametrize("outside", [[2j, -2j], [1 + 1.5j, 1 - 1.5j], [2, -2], [2, 2]])
@pytest.mark.parametrize("mirrored", [False, True])
def test_two_zeros_of_one_modulus_of_which_one_crosses_the_circle(outside, mirrored, monkeypatch):
    monkeypatch.setattr(defects, "_PATIENCE", 500)
    ends = Fir(np.poly(outside).real), Fir(np.poly([2, 0.5]))
    system = EndlessSystem(*(ends[::-1] if mirrored else ends))
    matrix = dense(system)
    close(system.least_squares(np.eye(8), -4, 4), inverse_block(system), 1e-9)
    left, right = system.left_defect_space(-REACH, REACH), system.defect_space(-REACH, REACH)
    assert (left.shape[1], right.shape[1]) == (mirrored, not mirrored)
    close(left.T @ matrix @ np.ones(2 * REACH), np.zeros(left.shape[1]))
    close(matrix @ right, np.zeros_like(right))
    for first, second in (system.inner_outer(), system.outer_inner()):
        close(dense(first) @ dense(second), matrix)


def test_factors_that_never_become_constant_say_so():
    system = EndlessSystem(Fir([1, 0, 4]), Fir([1, -2.5, 1]))
    inner = system.inner_outer()[0]
    assert inner.after.order == 1
    for attempt in (lambda: inner.before, lambda: inner.section(-(10**6), 0), system.pseudo_inverse):
        with pytest.raises(RunError, match="never become constant"):
            attempt()


def test_the_inverse_of_the_papers_switching_filter_is_causal_early_and_anticausal_late():
    """Van der Veen 1995, equation 4 and section 3.8, transposed."""
    system = EndlessSystem(Fir([1, -0.5]), Fir([1, -2]))
    inverse = system.pseudo_inverse()
    rows = inverse.section(-3, 0).to_dense().T
    close(rows, np.array([[0.95, 0.40, 0.05], [-0.10, 0.80, 0.10], [-0.20, -0.40, 0.20]]), 0.005)
    close(inverse.before.impulse_response(4).ravel(), 0.5 ** np.arange(4))
    close(inverse.adjoint().after.impulse_response(4).ravel(), np.array([0, -1 / 2, -1 / 4, -1 / 8]))
    close(dense(inverse @ system), np.eye(2 * REACH))
    fewest = minimal_form(inverse.section(-10, 10))
    assert fewest.orders.max() == fewest.anticausal_orders.max() == 1


def test_the_papers_anticausal_filter_is_a_lossless_factor_and_its_reflection():
    """Van der Veen 1995, section 2.2: 1 / (1 - 2z), whose pole moves into Q and leaves 1 / (2 - z)."""
    backward = StateSpace(0.5, 1, -0.5, 0)
    q, r = EndlessSystem(backward, backward, anticausal=True).inner_coprime()
    for side in ("before", "after"):
        assert np.allclose(getattr(q, side).poles(), 0.5)
        close(np.abs(getattr(r, side).impulse_response(5).ravel()), 0.5 ** np.arange(1, 6))


@pytest.mark.parametrize(
    "backward",
    [
        (StateSpace(0.5, 1, -0.5, 0), StateSpace(0.3, 1, 0.5, 0)),
        (StateSpace(0.5, 1, 1, 0), StateSpace(0.4, 1, 0, 0)),  # a state that only the past shows
        (StateSpace(0.5, 1, 0, 0), StateSpace(0.4j, 1, 1, 0.2)),
    ],
)
def test_a_system_with_both_parts_is_factored_and_inverted(backward):
    system = EndlessSystem(Fir([1, -0.3]), Fir([0.5, -4])) + EndlessSystem(*backward, anticausal=True)
    q, r = system.inner_coprime()
    assert (q.is_causal, r.is_causal, system.is_causal) == (True, True, False)
    close(dense(q.adjoint() @ r), dense(system))
    close(dense(q.adjoint() @ q), np.eye(2 * REACH))
    close(system.least_squares(np.eye(8), -4, 4), inverse_block(system), 1e-9)
    close(dense(system.pseudo_inverse(), 4), inverse_block(system), 1e-9)
    with pytest.raises(InputError, match="inner_coprime"):
        system.kernel()


@given(st.integers(0, 10**6), st.booleans())
def test_sums_and_products_are_those_of_long_sections(seed, is_complex):
    make = Maker(seed, 3, is_complex)

    def drawn(anticausal):
        ends = [
            StateSpace(np.tril(make.rng.uniform(-0.5, 0.5, (2, 2))), make.array(2, 1), make.array(1, 2), 1.0)
            for _ in range(2)
        ]
        matrices = (make.array(3, *shape) for shape in ((2, 2), (2, 1), (1, 2), (1, 1)))
        return EndlessSystem(*ends, TimeVaryingSystem(*matrices, anticausal=anticausal), anticausal=anticausal)

    left, right = drawn(False) + drawn(True), drawn(True) + drawn(False)
    close(dense(left @ right, 150)[60:-60, 60:-60], (dense(left, 150) @ dense(right, 150))[60:-60, 60:-60])
    close(dense(left.adjoint()), dense(left).conj().T)
