"""The products of primal snapshots f_i and adjoint snapshots z_j that a `Correction` holds.

A corrected output needs z̃ᵀ(b − A f̃), and so every z_jᵀ b_p and z_jᵀ A_q f_i. They are taken as
plain dot products of whole vectors. A tiny output keeps its digits that way, while a product by way
of the orthogonal factors would have round-off of the size of the field.

With each product goes an "overlap", which bounds the same sum with all its terms made positive, and
so the product's round-off.
"""

from typing import NamedTuple

import numpy as np

from rbrte_mpi.arrays import Floats
from rbrte_mpi.compiled.memory import reserved
from rbrte_mpi.parallel.partition import batches
from rbrte_mpi.reduction.online.correction import Correction
from rbrte_mpi.reduction.online.space import ReducedSpace
from rbrte_mpi.reduction.protocol import PRIMAL, Equation, OutputOrPrimal, Snapshot, SnapshotModel

# Images A_q f that are held at once. Each group of them takes one pass over the other equation's
# snapshots, so more would save passes and cost memory. `training.memory` counts on this number.
_IMAGES_AT_A_TIME = 4


class _Recipe(NamedTuple):
    """The arguments of `Equation.regenerate`."""

    point: Floats
    output: OutputOrPrimal
    state: Floats


class _WholeVectors:
    """One equation's snapshots. The first `copies` are kept, and the others regenerated."""

    def __init__(self, full: SnapshotModel, equation: Equation, copies: int) -> None:
        self._full = full
        self.equation = equation
        self._copies = reserved((copies, full.size))
        self._recipes: list[_Recipe] = []
        self.profiles: list[Floats] = []

    def __len__(self) -> int:
        return len(self._recipes)

    def append(self, point: Floats, output: OutputOrPrimal, snapshot: Snapshot) -> None:
        if len(self) < len(self._copies):
            self._copies[len(self)] = snapshot.vector
        self._recipes.append(_Recipe(point, output, snapshot.solved.state))
        self.profiles.append(self._full.profile(snapshot.vector))

    def products(self, vectors: Floats) -> Floats:
        """The dot products over this rank's rows, (vectors, snapshots)."""
        columns = [vectors @ self._copies[: len(self)].T]
        for recipe in self._recipes[len(self._copies) :]:
            columns.append(vectors @ self.equation.regenerate(*recipe))
        return np.column_stack(columns)

    def overlaps(self, profile: Floats) -> Floats:
        """Of a vector with this profile and each snapshot."""
        return np.array([profile @ own_profile for own_profile in self.profiles])


class SnapshotProducts:
    """The tables of products, which grow by a row or a column at a time. Adding is collective."""

    def __init__(self, full: SnapshotModel, capacity: int, copies: int) -> None:
        """For `capacity` snapshots of each equation, of which `copies` are kept as vectors."""
        self._full = full
        self._primal = _WholeVectors(full, full.primal, copies)
        self._adjoint = _WholeVectors(full, full.adjoint, copies)
        self._load_terms = range(len(full.load_thetas))
        self._load_profiles = np.array(
            [full.profile(full.primal.load(term)) for term in self._load_terms]
        )
        # Rows are for adjoint snapshots; columns for primal snapshots, or for load terms.
        self._products = reserved((len(full.operator_thetas), capacity, capacity))
        self._overlaps = np.zeros((capacity, capacity))
        self._load_products = np.zeros((capacity, len(self._load_terms)))
        self._load_overlaps = np.zeros((capacity, len(self._load_terms)))

    def _image_products(self, equation: Equation, vector: Floats, others: _WholeVectors) -> Floats:
        """Of the vector's image under each term with each of the others, (terms, others)."""
        term_count = len(self._full.operator_thetas)
        products = np.zeros((term_count, len(others)))
        if not len(others):
            return products
        for batch in batches(term_count, _IMAGES_AT_A_TIME):
            terms = range(term_count)[batch]
            images = np.empty((len(terms), self._full.size))
            for row, term in enumerate(terms):
                images[row] = equation.apply(term, vector)
            products[batch] = others.products(images)
        return self._full.communicator.sum(products)

    def add_primal(self, point: Floats, snapshot: Snapshot) -> None:
        """Add a column."""
        rows = slice(len(self._adjoint))
        column = len(self._primal)
        self._products[:, rows, column] = self._image_products(
            self._primal.equation, snapshot.vector, self._adjoint
        )
        self._primal.append(point, PRIMAL, snapshot)
        self._overlaps[rows, column] = self._adjoint.overlaps(self._primal.profiles[-1])

    def add_adjoint(self, point: Floats, output: int, snapshot: Snapshot) -> None:
        """Add a row, as zᵀ A_q f = (A_qᵀ z)ᵀ f."""
        row = len(self._adjoint)
        columns = slice(len(self._primal))
        self._products[:, row, columns] = self._image_products(
            self._adjoint.equation, snapshot.vector, self._primal
        )
        self._adjoint.append(point, output, snapshot)
        profile = self._adjoint.profiles[-1]
        self._overlaps[row, columns] = self._primal.overlaps(profile)

        load = self._primal.equation.load
        own_products = [snapshot.vector @ load(term) for term in self._load_terms]
        self._load_products[row] = self._full.communicator.sum(own_products)
        self._load_overlaps[row] = self._load_profiles @ profile

    def correction(self, outputs: list[int], terms: list[int], space: ReducedSpace) -> Correction:
        """For these corrected outputs, with the adjoint `space` whose loads are these `terms`."""
        rows = slice(len(self._adjoint))
        columns = slice(len(self._primal))
        return Correction(
            np.array(outputs),
            np.array(terms),
            space,
            self._load_products[rows].copy(),
            self._products[:, rows, columns].copy(),
            self._load_overlaps[rows].copy(),
            self._overlaps[rows, columns].copy(),
        )
