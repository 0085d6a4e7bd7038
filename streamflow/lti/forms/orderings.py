"""Orderings of poles and zeros for a cascade factorization: section IV of Van Dooren and Dewilde."""

import itertools
from collections.abc import Iterator
from dataclasses import dataclass

import numpy as np
from scipy import linalg

from streamflow.arrays import Array
from streamflow.errors import InputError, RunError

_SMALLEST_PIVOT = 1e-10
_MOST_COMBINATIONS = 32


@dataclass(frozen=True)
class SchurForm:
    """`matrix @ basis = basis @ triangle`, with a unitary basis and an upper (quasi-)triangular triangle."""

    triangle: Array
    basis: Array

    def blocks(self, start: int = 0) -> list[tuple[int, ...]]:
        """The indices of each diagonal block from `start` on."""
        joined = np.r_[np.diagonal(self.triangle, -1) != 0, False]
        return [(k, k + 1) if joined[k] else (k,) for k in range(start, len(joined)) if not joined[k - 1]]

    def moved(self, chosen: tuple[int, ...], start: int) -> "SchurForm | None":
        """The form with these indices moved up to `start`; None if eigenvalues are too close to pass each other."""
        selected = np.arange(len(self.triangle)) < start
        selected[list(chosen)] = True
        reorder = linalg.get_lapack_funcs("trsen", (self.triangle,))
        triangle, basis, *_, info = reorder(selected, self.triangle, self.basis, job="N")
        return None if info else SchurForm(triangle, basis)

    def rest(self, start: int) -> "SchurForm":
        """The trailing triangle, in its own coordinates."""
        triangle = np.asfortranarray(self.triangle[start:, start:])
        return SchurForm(triangle, np.eye(len(triangle), dtype=triangle.dtype, order="F"))


@dataclass(frozen=True)
class Ordering:
    """The paper's U (of the pole matrix) and V (of the zero matrix's adjoint), and where each factor ends."""

    poles: SchurForm
    zeros: SchurForm
    ends: tuple[int, ...]


def in_given_order(form: SchurForm, wanted: Array, what: str, shift: float | None = None) -> SchurForm:
    """The form with its eigenvalues in the wanted order. With a shift they stand for `shift - 1 / eigenvalue`."""
    if wanted.shape != (len(form.triangle),):
        raise InputError(f"the system has {len(form.triangle)} {what}; got shape {wanted.shape}")
    left, start = list(wanted), 0
    while left:
        blocks = form.blocks(start)
        values = [np.linalg.eigvals(form.triangle[np.ix_(block, block)]) for block in blocks]
        distances = [_chordal(left[0], each, shift).min() for each in values]
        nearest = int(np.argmin(distances))
        if distances[nearest] > 1e-3:
            raise InputError(f"{left[0]:.6g} is not among the {what} of the system, or is listed too often")
        for value in values[nearest]:
            left.pop(int(np.argmin([_chordal(each, value, shift) for each in left])))
        moved = form.moved(blocks[nearest], start)
        if moved is None:
            raise RunError(f"two {what} are too close to be put in the order given")
        form, start = moved, start + len(blocks[nearest])
    return form


def _chordal(point: complex, values: Array, shift: float | None) -> Array:
    """Distances on the Riemann sphere, where infinity is a point like any other."""
    top, bottom = (values, np.ones_like(values)) if shift is None else (shift * values - 1, values)
    a, b = (1, 0) if np.isinf(point) else (point, 1)
    return np.abs(a * bottom - b * top) / np.hypot(abs(a), b) / np.hypot(np.abs(top), np.abs(bottom))


def common_ends(poles: SchurForm, zeros: SchurForm) -> tuple[int, ...]:
    """The places that split no 2 x 2 block of either form."""
    return tuple(sorted({block[-1] + 1 for block in poles.blocks()} & {block[-1] + 1 for block in zeros.blocks()}))


def searched_orderings(poles: SchurForm, zeros: SchurForm, steps: int) -> Iterator[Ordering]:
    """Complete orderings, depth first with the largest pivots first. After the first, only `steps` more steps."""
    n = len(poles.triangle)
    stack = [_extensions(Ordering(poles, zeros, ()))]
    found = False
    while stack and steps > 0:
        ordering = next(stack[-1], None)
        steps -= found
        if ordering is None:
            stack.pop()
        elif ordering.ends[-1] == n:
            found = True
            yield ordering
        else:
            stack.append(_extensions(ordering))


def _extensions(ordering: Ordering) -> Iterator[Ordering]:
    """The ordering with one more factor, in every usable way, the best first. Degrees rise only if they must."""
    start = ordering.ends[-1] if ordering.ends else 0
    u, v = ordering.poles.basis[:, start:], ordering.zeros.basis[:, start:]
    n = len(u)
    complement = np.linalg.inv(u.conj().T @ v)  # what elimination leaves of Q, because Q is unitary
    least = (1, 2) if np.isrealobj(u) else (1,)
    for degrees in [least, *[(degree,) for degree in range(least[-1] + 1, min(n - start, 5))]]:
        choices = [each for degree in degrees for each in _pivots(ordering, start, complement, degree)]
        usable = False
        for pole_choice, zero_choice in _best_first(choices):
            poles, zeros = ordering.poles.moved(pole_choice, start), ordering.zeros.moved(zero_choice, start)
            if poles and zeros:
                usable = True
                yield Ordering(poles, zeros, (*ordering.ends, start + len(pole_choice)))
        if usable:
            return
    yield Ordering(ordering.poles, ordering.zeros, (*ordering.ends, n))


Choices = list[tuple[int, ...]]


def _best_first(tables: list[tuple[Array, Choices, Choices]]) -> Iterator[tuple[tuple[int, ...], tuple[int, ...]]]:
    while tables:
        sizes, pole_choices, zero_choices = max(tables, key=lambda table: table[0].max())
        row, column = np.unravel_index(np.argmax(sizes), sizes.shape)
        if sizes[row, column] < _SMALLEST_PIVOT:
            return
        sizes[row, column] = 0
        yield pole_choices[column], zero_choices[row]


def _pivots(ordering: Ordering, start: int, complement: Array, degree: int) -> Iterator[tuple[Array, Choices, Choices]]:
    """Tables (zeros, poles) of pivots, each the reciprocal norm of the projector onto that factor's states."""
    rights = _subspaces(ordering.poles.rest(start), complement, degree, start)
    lefts = _subspaces(ordering.zeros.rest(start), complement.conj().T, degree, start)
    for (x_splits, (x, pole_choices)), (w_splits, (w, zero_choices)) in itertools.product(
        rights.items(), lefts.items()
    ):
        if degree == 2 and x_splits and w_splits and np.isrealobj(complement):
            continue  # two real poles with two real zeros are two factors of degree one
        products = np.hstack(w).conj().T @ complement @ np.hstack(x)
        pivots = products.reshape(len(w), degree, len(x), degree).swapaxes(1, 2)
        yield np.linalg.svd(pivots, compute_uv=False)[..., -1], pole_choices, zero_choices


def _subspaces(form: SchurForm, metric: Array, degree: int, start: int) -> dict[bool, tuple[list[Array], Choices]]:
    """Invariant subspaces with bases that `metric` makes orthonormal, keyed by whether they hold several blocks."""
    blocks = form.blocks()
    choices = [(False, block) for block in blocks if len(block) == degree]
    smaller = [block for block in blocks if len(block) < degree]
    groups = (each for count in range(2, degree + 1) for each in itertools.combinations(smaller, count))
    fitting = (sum(group, ()) for group in groups if sum(map(len, group)) == degree)
    choices += [(True, each) for each in itertools.islice(fitting, _MOST_COMBINATIONS)]
    found: dict[bool, tuple[list[Array], Choices]] = {}
    for splits, choice in choices:
        if moved := form.moved(choice, 0):
            basis = moved.basis[:, :degree]
            bases, chosen = found.setdefault(splits, ([], []))
            bases.append(basis @ np.linalg.inv(np.linalg.qr(metric @ basis, "r")))
            chosen.append(tuple(start + k for k in choice))
    return found
