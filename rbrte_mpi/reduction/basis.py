"""A distributed orthonormal basis, grown by classical Gram–Schmidt with reorthogonalisation."""

from collections.abc import Callable
from dataclasses import dataclass

import numpy as np

from rbrte_mpi.arrays import Floats
from rbrte_mpi.compiled.memory import aligned_empty
from rbrte_mpi.parallel.team import Team


@dataclass(frozen=True)
class Decomposition:
    """A vector as basis @ coordinates + remainder."""

    coordinates: Floats
    remainder: Floats
    length: float  # Of the remainder.

    @property
    def column(self) -> Floats:
        """Its column of R, in snapshots = basis · R."""
        return np.append(self.coordinates, self.length)


class Basis:
    """`weigh` applies the inner product's matrix; None is the identity. Methods are collective."""

    def __init__(
        self, team: Team, rows: int, capacity: int, weigh: Callable[[Floats], Floats] | None
    ) -> None:
        self._team, self._weigh = team, weigh
        self._storage = aligned_empty((capacity, rows))
        self.vectors = self._storage[:0]  # (dimension, rows)

    def __len__(self) -> int:
        return len(self.vectors)

    @property
    def is_plain(self) -> bool:
        """Whether it is orthonormal in the norm in which errors are measured."""
        return self._weigh is None

    def weigh(self, vector: Floats) -> Floats:
        return vector if self._weigh is None else self._weigh(vector)

    def append(self, vector: Floats) -> None:
        """Add a vector that is orthonormal to the others already."""
        self._storage[len(self)] = vector
        self.vectors = self._storage[: len(self) + 1]

    def products(self, vector: Floats) -> Floats:
        """The plain products with each basis vector."""
        return self._team.sum(self.vectors @ vector)

    def decompose(self, vector: Floats) -> Decomposition:
        """`vector` is overwritten with the remainder."""
        coordinates = np.zeros(len(self))
        for _ in range(2):
            part = self.products(self.weigh(vector))
            vector -= part @ self.vectors
            coordinates += part
        return Decomposition(coordinates, vector, self._team.dot(vector, self.weigh(vector)) ** 0.5)

    def distances(self, parts: Decomposition, coefficients: Floats, norm_factor: Floats) -> Floats:
        """The distance from a decomposed vector to each row of (count, dimension) coefficients.

        `norm_factor` is the Cholesky factor of the basis's plain Gram matrix.
        """
        inside = (parts.coordinates - coefficients) @ norm_factor.T
        if self.is_plain:
            return np.hypot(np.linalg.norm(inside, axis=1), parts.length)
        shadow = np.linalg.solve(norm_factor.T, self.products(parts.remainder))
        outside = max(self._team.dot(parts.remainder, parts.remainder) - float(shadow @ shadow), 0)
        return np.hypot(np.linalg.norm(inside + shadow, axis=1), outside**0.5)
