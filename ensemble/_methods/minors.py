"""The characteristic polynomial of a small or sparse matrix, by Laplace's expansion in minors.

Unlike powers of the matrix, minors do not drown its slow rates in the rounding of the fast ones.
"""

import dataclasses
import functools
import itertools
from collections.abc import Sequence
from typing import Any, NamedTuple

import jax.numpy as jnp
import numpy as np


class Term(NamedTuple):
    """An entry of one row, times a minor of the rows above it."""

    used: int  # The minor's columns, as bits.
    column: int

    @property
    def is_negative(self) -> bool:
        """Whether the entry passes an odd number of columns on the way to its place."""
        return (self.used >> self.column).bit_count() % 2 == 1


@dataclasses.dataclass(frozen=True)
class Expansion:
    """The terms of each row that a pattern of entries leaves."""

    rows: tuple[tuple[Term, ...], ...]
    #: The matrix may be expanded from its last row up, or by columns, with the same result.
    is_reversed: bool
    is_transposed: bool

    @classmethod
    def for_pattern(cls, pattern: np.ndarray) -> "Expansion":
        """`pattern` has the entries that can differ from 0, and those on the diagonal."""
        ways = itertools.product((False, True), repeat=2)
        return min((cls._one_way(pattern, *way) for way in ways), key=lambda x: x.work)

    @classmethod
    def _one_way(cls, given: np.ndarray, is_reversed: bool, is_transposed: bool) -> "Expansion":
        n, pattern = len(given), np.array(_turned(given.tolist(), is_reversed, is_transposed))

        @functools.cache
        def choices(used: int) -> list[int]:
            row = used.bit_count()
            free = [j for j in range(n) if pattern[row, j] and not used >> j & 1]
            return [j for j in free if row == n - 1 or choices(used | 1 << j)]

        rows, minors = [], {0}
        for _ in range(n):
            rows.append(tuple(Term(used, j) for used in sorted(minors) for j in choices(used)))
            minors = {used | 1 << j for used, j in rows[-1]}
        return cls(tuple(rows), is_reversed, is_transposed)

    @property
    def work(self) -> int:
        """About how many multiplications it takes."""
        return sum(row * len(terms) for row, terms in enumerate(self.rows))

    def polynomial(self, matrix: Sequence[Sequence[Any]], shift: Any = 0.0) -> list[Any]:
        """The coefficients of det((s + shift) I - matrix), from the highest power of s down."""
        matrix = _turned(matrix, self.is_reversed, self.is_transposed)
        minors: dict[int, list[Any]] = {0: [1.0]}  # Here the lowest power comes first.
        for row, terms in enumerate(self.rows):
            following: dict[int, list[Any]] = {}
            for term in terms:
                minor, is_diagonal = minors[term.used], term.column == row
                entry = shift - matrix[row][row] if is_diagonal else -matrix[row][term.column]
                product = [entry * x for x in minor]
                if is_diagonal:  # The entry also holds s.
                    product = [product[0], *map(jnp.add, product[1:], minor[:-1]), minor[-1]]
                key = term.used | 1 << term.column
                pairs = itertools.zip_longest(following.get(key, []), product, fillvalue=0.0)
                following[key] = [a - b if term.is_negative else a + b for a, b in pairs]
            minors = following
        (whole,) = minors.values()
        return whole[::-1]


def _turned(
    matrix: Sequence[Sequence[Any]], is_reversed: bool, is_transposed: bool
) -> Sequence[Sequence[Any]]:
    matrix = [row[::-1] for row in matrix[::-1]] if is_reversed else matrix
    return list(zip(*matrix)) if is_transposed else matrix
