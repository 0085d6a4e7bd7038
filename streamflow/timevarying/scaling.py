"""Equilibration: a power of two for each row and column that brings them all to about the same length."""

from collections.abc import Callable
from dataclasses import replace
from typing import NamedTuple

import numpy as np

from streamflow.arrays import Array
from streamflow.timevarying.diagonal import Diagonal
from streamflow.timevarying.ranks import noise
from streamflow.timevarying.system import TimeVaryingSystem, parts, system_of, truncation_of, with_truncation

Lengths = Callable[[Array], Array]
"""From the scales of the columns to the lengths of the rows, or the other way round."""

_EVEN_DENSE = 1e2  # the longest line over the shortest, up to which scaling would gain under two digits
_EVEN_PROBED = 1e3  # the same for estimated lengths, which scatter by a hundredfold over a million rows
_PROBES = 4
_ROUNDS_DENSE, _ROUNDS_PROBED = 60, 6
_BALANCED = 1.1  # the most that a round may change a scale, for it to be the last
_COARSEST = 30.0  # the largest unit 1 / (row scale * column scale) of an entry, over the longest line of the matrix


class Scales(NamedTuple):
    """`rows[:, None] * T * columns` is the equilibrated matrix."""

    rows: Array
    columns: Array

    def inverse(self) -> "Scales":
        return Scales(1 / self.rows, 1 / self.columns)


def dense_scales(magnitudes: Array) -> Scales | None:
    """None if the rows and the columns are even enough as they are."""
    largest = magnitudes.max(initial=0.0) or 1.0
    squares = np.square(magnitudes / largest)

    def row_lengths(columns: Array) -> Array:
        return np.asarray(np.sqrt(squares @ columns**2))

    def column_lengths(rows: Array) -> Array:
        return np.asarray(np.sqrt(rows**2 @ squares))

    scales = _equilibrate(row_lengths, column_lengths, squares.shape, _EVEN_DENSE, _ROUNDS_DENSE)
    return scales and Scales(scales.rows / power_of_two(largest), scales.columns)


def system_scales(system: TimeVaryingSystem) -> Scales | None:
    """The same, with lengths estimated from the responses to noise."""

    def lengths(operator: TimeVaryingSystem) -> Lengths:
        probes = noise(operator.shape[1], _PROBES) / np.sqrt(_PROBES)
        return lambda scales: np.linalg.norm(operator @ (scales[:, None] * probes), axis=1)

    return _equilibrate(lengths(system), lengths(system.adjoint()), system.shape, _EVEN_PROBED, _ROUNDS_PROBED)


def scaled(system: TimeVaryingSystem, scales: Scales) -> TimeVaryingSystem:
    left, right = Diagonal.diagonals(scales.rows, system.outputs), Diagonal.diagonals(scales.columns, system.inputs)
    both = (replace(part, b=part.b @ right, c=left @ part.c, d=left @ part.d @ right) for part in parts(system))
    return with_truncation(system_of(*both), truncation_of(system))


def power_of_two(values: Array | float) -> Array:
    """The nearest one. Scaling by it rounds nothing."""
    return np.asarray(np.exp2(np.rint(np.log2(values))))


def _equilibrate(
    of_rows: Lengths, of_columns: Lengths, shape: tuple[int, ...], even: float, rounds: int
) -> Scales | None:
    """Sinkhorn's iteration, which is slow on a narrow band and so starts from the best of three guesses: that the rows
    were scaled, that the columns were, or that both were alike."""
    rows, columns = of_rows(np.ones(shape[1])), of_columns(np.ones(shape[0]))
    longest = max(rows.max(initial=0.0), columns.max(initial=0.0))
    if all(line.max(initial=0.0) <= even * line[line > 0].min(initial=np.inf) for line in (rows, columns)):
        return None

    def reciprocal(lengths: Array) -> Array:
        """An empty line gets the largest scale of the others, as it needs no coarse unit."""
        return np.asarray(1 / np.where(lengths > 0, lengths, lengths[lengths > 0].min()))

    def from_rows(scales: Array) -> Scales:
        return Scales(scales, reciprocal(of_columns(scales)))

    both = Scales(np.sqrt(reciprocal(rows)), np.sqrt(reciprocal(columns)))
    for _ in range(rounds // 2):  # Ruiz's iteration
        both = Scales(
            np.sqrt(both.rows * reciprocal(of_rows(both.columns))),
            np.sqrt(both.columns * reciprocal(of_columns(both.rows))),
        )
    guesses = map(from_rows, (reciprocal(rows), reciprocal(of_rows(reciprocal(columns))), both.rows))
    best = max(guesses, key=lambda guess: np.log(guess.rows).mean() + np.log(guess.columns).mean())
    for _ in range(rounds):
        following = from_rows(reciprocal(of_rows(best.columns)))
        if following.rows.min() * following.columns.min() * longest * _COARSEST < 1:
            break
        change, best = following.rows / best.rows, following
        if change.max() <= _BALANCED * change.min():
            break
    return Scales(power_of_two(best.rows), power_of_two(best.columns))
