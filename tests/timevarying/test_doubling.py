import numpy as np
import pytest
from hypothesis import given
from scipy import linalg
from systems_for_tests import systems
from varying_for_tests import close

from streamflow.errors import RunError
from streamflow.timevarying.doubling import riccati_doubling, stein_doubling, stein_sum


@given(systems())
def test_stein_doubling_agrees_with_scipy(system):
    a, c = system.a, system.c
    y, expected = stein_doubling(a, c), linalg.solve_discrete_lyapunov(a.conj().T, c.conj().T @ c)
    close(y.conj().T @ y, expected)
    close(stein_sum(a.conj().T, c.conj().T @ c, a), expected)


@given(systems())
def test_riccati_doubling_agrees_with_scipy_on_unstable_modes_too(system):
    a, b, c = 1.2 * system.a, system.b, system.c
    y = riccati_doubling(a, b, c)
    close(y.conj().T @ y, linalg.solve_discrete_are(a, b, c.conj().T @ c, np.eye(system.inputs)), 1e-8)


def test_an_equation_without_a_solution_ends_with_an_error():
    one = np.ones((1, 1))
    with pytest.raises(RunError, match="not stable"):
        stein_doubling(2 * one, one)
    with pytest.raises(RunError, match="does not converge"):
        riccati_doubling(one, one, 0 * one)
