"""The papers' worked examples. They write y = u T, so every matrix of theirs is transposed on its way in or out."""

import numpy as np
import pytest
from varying_for_tests import close

from streamflow.lti import Fir, StateSpace
from streamflow.timevarying import (
    EndlessSystem,
    TimeVaryingSystem,
    from_banded,
    from_dense,
    outer_inverse,
    pseudo_inverse,
)


def printed(ours, theirs, decimals):
    np.testing.assert_allclose(ours, theirs, rtol=0, atol=0.6 * 10.0**-decimals)


class TestComputationalNetworks:
    """Van der Veen and Dewilde, "Time-varying computational networks", section 1."""

    matrix = np.array([[1, 1 / 2, 1 / 6, 1 / 24], [0, 1, 1 / 3, 1 / 12], [0, 0, 1, 1 / 4], [0, 0, 0, 1]]).T

    def test_one_state_links_the_stages(self):
        system = from_dense(self.matrix)
        assert system.orders.tolist() == [0, 1, 1, 1, 0]
        close(system.to_dense(), self.matrix)

    def test_the_network_with_its_third_stage_corrected_computes_the_matrix(self):
        a, b = [np.zeros((1, 0)), 1 / 3, 1 / 4, np.zeros((0, 1))], [1 / 2, 1 / 3, 1 / 4, np.zeros((0, 1))]
        close(TimeVaryingSystem(a, b, [np.zeros((1, 0)), 1, 1, 1], [1] * 4).to_dense(), self.matrix)

    def test_the_inverse_is_bidiagonal(self):
        expected = np.eye(4) - np.diag([1 / 2, 1 / 3, 1 / 4], -1)
        close(outer_inverse(from_dense(self.matrix)).to_dense(), expected)

    def test_changing_a_corner_entry_takes_a_second_state(self):
        assert from_dense(self.matrix + np.eye(4, k=-3)).orders.tolist() == [0, 1, 2, 1, 0]


class TestInversionOfLargeMatrices:
    """Van der Veen, "Time-varying lossless systems and the inversion of large structured matrices", section 3.8.

    The paper's step 1 is step 0 here.
    """

    system = EndlessSystem(Fir([1, -1 / 2]), Fir([1, -2]))
    inverse = np.array(
        [
            [1.00, 0.49, 0.24, 0.10, 0.01, 0.01, 0.00, 0.00],
            [-0.01, 0.99, 0.48, 0.20, 0.03, 0.01, 0.01, 0.00],
            [-0.01, -0.02, 0.95, 0.40, 0.05, 0.03, 0.01, 0.01],
            [-0.02, -0.05, -0.10, 0.80, 0.10, 0.05, 0.03, 0.01],
            [-0.05, -0.10, -0.20, -0.40, 0.20, 0.10, 0.05, 0.03],
            [-0.02, -0.05, -0.10, -0.20, -0.40, 0.05, 0.03, 0.01],
            [-0.01, -0.02, -0.05, -0.10, -0.20, -0.47, 0.01, 0.01],
            [-0.01, -0.01, -0.02, -0.05, -0.10, -0.24, -0.49, 0.00],
        ]
    ).T

    def test_the_outer_factor_has_the_printed_stages(self):
        outer = self.system.inner_outer()[1].section(-7, 1)
        stages = np.array([[matrix.item() for matrix in outer.stage(k)] for k in range(8)])[::-1]
        printed(stages[:, 2], [-1, -0.25, -0.459, -0.490, -0.498, -0.499, -0.5, -0.5], 3)
        printed(stages[:, 3], [2, 2, 1.090, 1.020, 1.005, 1.001, 1, 1], 3)

    def test_the_inner_factor_turns_into_the_identity_and_loses_its_state(self):
        inner = self.system.inner_outer()[0]
        stages = np.abs([[matrix.item() for matrix in inner.section(k, k + 1).stage(0)] for k in range(0, -7, -1)])
        printed(stages[:, 0], [0.5, 0.5, 0.918, 0.981, 0.995, 0.999, 1], 3)
        printed(stages[:, 1], [0.866, 0.866, 0.397, 0.195, 0.097, 0.048, 0.024], 3)
        assert (inner.before.order, inner.after.order) == (0, 1)

    def test_the_pseudo_inverse_is_the_printed_one(self):
        printed(self.system.least_squares(np.eye(8), -5, 3), self.inverse, 2)

    def test_a_long_finite_section_with_its_tail_has_the_same_pseudo_inverse(self):
        system = from_banded((1, 0), [np.ones(120), np.repeat([-1 / 2, -2], 60)], rows=121)
        printed(pseudo_inverse(system).to_dense()[56:64, 56:64], self.inverse, 2)

    def test_the_defect_halves_to_both_sides(self):
        defect = self.system.left_defect_space(-4, 3)[:, 0]
        close(defect / defect[3], 0.5 ** np.abs(np.arange(-3, 4)))


class TestLocallyFiniteSystems:
    """Dewilde and van der Veen, "Inner-outer factorization and the inversion of locally finite systems", section 6.

    The paper's step 1 is step 0 here.
    """

    system = EndlessSystem(
        StateSpace(np.transpose([[0.5, 1], [0, 0.5]]), [[2.5], [1]], [[1, 1]], 1),
        StateSpace(np.transpose([[0.5, 7 / 3], [0, 1 / 3]]), [[2.5], [7 / 3]], [[1, 1]], 1),
    )

    @pytest.mark.parametrize(
        ("step", "c", "d"),
        [
            (5, [2.457, 0.510], 4),
            (1, [2.457, 0.510], 4),
            (0, [1.402, 0.663], 3.025),
            (-1, [1.490, 0.749], 2.855),
            (-2, [1.381, 0.783], 2.349),
            (-3, [1.323, 0.794], 2.137),
            (-4, [1.297, 0.798], 2.052),
            (-12, [1.280, 0.800], 2),
            (-1000, [1.280, 0.800], 2),
        ],
    )
    def test_the_outer_factor_has_the_printed_stages(self, step, c, d):
        stage = self.system.inner_outer()[1].section(step - 1, step).stage(0)
        printed(np.append(stage[2], stage[3]), [*c, d], 3)

    def test_the_inner_factor_keeps_one_pole_of_two(self):
        inner = self.system.inner_outer()[0]
        close(inner.after.poles(), [-0.5, -0.5], 1e-6)
        close(inner.before.poles(), [-0.5])

    def test_the_defect_vector_is_the_printed_one(self):
        expected = [0.001, -0.001, 0.002, -0.004, 0.009, -0.018, 0.035, -0.070, 0.141, -0.282, 0.564]
        expected += [-0.658, 0.329, -0.164, 0.082, -0.041, 0.021, -0.010, 0.005, -0.003, 0.001]
        (defect,) = self.system.left_defect_space(-11, 10).T
        printed(defect * np.sign(defect[10]), expected, 3)
        assert self.system.defect_space(-11, 10).shape == (21, 0)
