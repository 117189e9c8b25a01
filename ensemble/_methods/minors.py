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

    @classmethod
    def for_pattern(cls, pattern: np.ndarray) -> "Expansion":
        """`pattern` has the entries that can differ from 0, and those on the diagonal."""
        n = len(pattern)

        @functools.cache
        def choices(used: int) -> list[int]:
            row = used.bit_count()
            free = [j for j in range(n) if pattern[row, j] and not used >> j & 1]
            return [j for j in free if row == n - 1 or choices(used | 1 << j)]

        rows, minors = [], {0}
        for _ in range(n):
            rows.append(tuple(Term(used, j) for used in sorted(minors) for j in choices(used)))
            minors = {used | 1 << j for used, j in rows[-1]}
        return cls(tuple(rows))

    @property
    def work(self) -> int:
        """About how many multiplications it takes."""
        return sum(row * len(terms) for row, terms in enumerate(self.rows))

    def polynomial(self, matrix: Sequence[Sequence[Any]], shift: Any = 0.0) -> list[Any]:
        """The coefficients of det((s + shift) I - matrix), from the highest power of s down."""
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
