import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from scipy import linalg, signal
from systems_for_tests import random_array, random_system, systems

from streamflow.errors import InputError
from streamflow.lti import Fir, StateSpace, tib_from_pair, tib_from_poles, to_tib
from streamflow.storable import from_plain, to_plain


def assert_is_tib(basis):
    a, b = basis.a, basis.b
    np.testing.assert_allclose(a @ a.conj().T + b @ b.conj().T, np.eye(basis.order), rtol=0, atol=1e-12)
    assert not np.triu(a, 2).any()
    assert not np.diagonal(a, 1)[1::2].any() if basis.is_real else not np.diagonal(a, 1).any()
    for section in basis.sections:
        np.testing.assert_allclose(section @ section.conj().T, np.eye(len(section)), rtol=0, atol=1e-12)


def assert_same_response(one, other, tolerance=1e-10):
    wanted = other.impulse_response(200)
    assert linalg.norm(one.impulse_response(200) - wanted) <= tolerance * linalg.norm(wanted)


@given(systems())
def test_any_stable_system_keeps_its_response_in_tib_coordinates(system):
    basis, converted = to_tib(system)
    assert_is_tib(basis)
    assert (basis.order, basis.is_real) == (system.order, system.is_real)
    assert_same_response(converted, system)


@given(systems())
def test_a_tib_system_keeps_its_matrices_and_its_sections_rebuild_them(system):
    converted = to_tib(system)[1]
    basis, again = to_tib(converted)
    assert again is converted
    assert_is_tib(basis)
    np.testing.assert_allclose(type(basis)(basis.sections, basis.order).a, converted.a, atol=1e-13)


@pytest.mark.parametrize("inputs", [1, 2])
@pytest.mark.parametrize("mixed", [False, True])
def test_repeated_and_unreachable_states_keep_poles_and_response(rng, inputs, mixed):
    part = random_system(rng, 4, inputs, 2)
    a = linalg.block_diag(part.a, part.a, 0.9 * np.eye(6), [[0.1, 0.7], [-0.7, 0.1]], 0.0)
    b = np.vstack([part.b, part.b, np.ones((6, inputs)), np.zeros((3, inputs))])
    q = linalg.qr(rng.standard_normal(a.shape))[0] if mixed else np.eye(len(a))
    system = StateSpace(q @ a @ q.T, q @ b, rng.standard_normal((2, len(a))))
    basis, converted = to_tib(system)
    assert_is_tib(basis)
    assert_same_response(converted, system)
    np.testing.assert_allclose(np.sort(np.abs(basis.poles)), np.sort(np.abs(system.poles())), atol=1e-9)


@pytest.mark.parametrize("inputs", [1, 3])
@pytest.mark.parametrize("order", [1, 6, 7])
def test_running_the_sections_gives_the_responses(rng, inputs, order):
    basis = to_tib(random_system(rng, order, inputs, 1))[0]
    states, seen = np.zeros((len(basis.sections), 2, inputs)), []
    for t in range(37):
        passed = np.eye(inputs) * (t == 0)
        for k, section in enumerate(basis.sections):
            states[k], passed = np.split(section @ np.vstack([states[k], passed]), [2])
        seen.append(states.reshape(-1, inputs).copy())
    np.testing.assert_allclose(basis.responses(37), np.array(seen)[:, :order], atol=1e-14)
    assert not np.array(seen)[:, order:].any()


@pytest.mark.parametrize(
    ("poles", "real"),
    [
        ([0, 0, 0], True),
        ([0.5, 0.3 + 0.4j, -0.2, 0.3 - 0.4j, 0.5], True),
        ([0.6j, 0.6j, -0.6j, -0.6j], True),
        (0.999999 * np.exp([1e-4j, -1e-4j]), True),
        ([0.5 + 1e-13j, 0.5 - 1e-13j], True),
        ([0.5j, 0, 0.5j], False),
        ([], True),
    ],
)
@pytest.mark.parametrize("inputs", [1, 2])
def test_a_basis_has_the_poles_asked_for_and_is_real_when_it_can_be(rng, poles, real, inputs):
    basis = tib_from_poles(poles, rng.standard_normal((len(poles), inputs)) if inputs > 1 else None)
    assert_is_tib(basis)
    assert (basis.is_real, basis.inputs) == (real, inputs)
    np.testing.assert_allclose(np.poly(basis.poles), np.poly(poles), atol=1e-12)


def test_equal_real_poles_give_the_laguerre_functions():
    wanted = signal.lfilter([0.8], [1, -0.6], signal.unit_impulse(50))
    for response in tib_from_poles([0.6] * 5).responses(50)[:, :, 0].T:
        np.testing.assert_allclose(response, wanted, atol=1e-14)
        wanted = signal.lfilter([-0.6, 1], [1, -0.6], wanted)


def test_an_fir_is_the_tib_system_with_its_poles_at_zero(rng):
    fir = Fir(rng.standard_normal((6, 2, 3)))
    basis, converted = to_tib(fir)
    assert_is_tib(basis)
    assert not basis.poles.any()
    assert_same_response(converted, fir, 1e-15)


@given(systems(), st.sampled_from([0, 1e-3]))
def test_the_basis_of_a_pair_spans_its_responses(system, disturbance):
    balanced = to_tib(system)[0]
    q = linalg.qr(np.random.default_rng(0).standard_normal(balanced.a.shape))[0]
    a, b = (1 - disturbance) * q @ balanced.a @ q.T, q @ balanced.b
    own = StateSpace(a, b, np.eye(len(a))).impulse_response(601)[1:]
    own, made = (np.hstack(r) for r in (own, tib_from_pair(a, b).responses(600)))
    np.testing.assert_allclose(own @ made.conj().T @ made, own, atol=1e-10)


def test_a_basis_is_immutable_and_survives_a_checkpoint():
    basis = tib_from_poles([0.5, 0.2j, -0.2j])
    restored = from_plain(to_plain(basis))
    for name in ("sections", "a", "b"):
        np.testing.assert_array_equal(getattr(restored, name), getattr(basis, name))
        assert not getattr(restored, name).flags.writeable


@pytest.mark.parametrize(
    ("make", "message"),
    [
        (lambda: tib_from_poles([0.5, 1.0]), "unstable"),
        (lambda: tib_from_poles([0.5, np.nan]), "not finite"),
        (lambda: tib_from_poles([0.5, 0.1], [[1, 0]]), "one row a pole"),
        (lambda: tib_from_poles([0.5, 0.1], [[1, 0], [0, 0]]), "null vector 2 is zero"),
        (lambda: tib_from_poles([0.5j], real=True), "conjugate pairs"),
        (lambda: to_tib(StateSpace([[1.0]], [[0.0]], [[1.0]])), "unstable"),
        (lambda: to_tib(StateSpace([[-3.0]], [[1.0]], [[1.0]])), "continuous-time"),
    ],
)
def test_bad_input_is_named(make, message):
    with pytest.raises(InputError, match=message):
        make()


@given(systems())
def test_poles_and_null_vectors_rebuild_a_basis_of_the_same_span(system):
    basis = to_tib(system)[0]
    rebuilt = tib_from_poles(basis.poles, basis.null_vectors, real=basis.is_real)
    one, other = (np.hstack(each.responses(400)) for each in (basis, rebuilt))
    np.testing.assert_allclose(linalg.svdvals(one @ other.conj().T), 1, atol=1e-10)


@pytest.mark.parametrize("poles", [[0, 0.5j, 0, 0.3, 0.3], [0, 0, 0.4, 0.4, -0.2]])
def test_null_vectors_come_back_up_to_a_phase_even_from_poles_at_zero(rng, poles):
    given = random_array(rng, (5, 3), real=not np.iscomplexobj(poles))
    basis = tib_from_poles(poles, given)
    np.testing.assert_allclose(basis.poles, poles, atol=1e-15)
    np.testing.assert_allclose(np.abs(np.sum(basis.null_vectors * given.conj(), axis=1)), linalg.norm(given, axis=1))


@pytest.mark.parametrize("tiny", [1e-12, 1e-38, 1e-200])
def test_poles_a_hair_from_zero_keep_the_response(tiny):
    system = StateSpace(*signal.tf2ss([1, -1, 0.25, 0.1], [1, -tiny, tiny**1.5, 0]))
    assert_same_response(to_tib(system)[1], system, 1e-13)
