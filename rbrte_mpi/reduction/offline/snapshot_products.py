"""The products of direct and adjoint snapshots that a `Correction` holds."""

import numpy as np

from rbrte_mpi.arrays import Floats
from rbrte_mpi.compiled.memory import reserved
from rbrte_mpi.parallel.partition import batches
from rbrte_mpi.reduction.online.correction import Correction
from rbrte_mpi.reduction.online.space import ReducedSpace
from rbrte_mpi.reduction.protocol import Equation, FullModel, Snapshot

_IMAGES_AT_A_TIME = 4


class _Side:
    """One equation's snapshots as whole vectors: kept while there is room, else made again."""

    def __init__(self, equation: Equation, room: int, rows: int) -> None:
        self.equation = equation
        self._kept = reserved((room, rows))
        self._recipes: list[tuple[Floats, int | None, Floats]] = []
        self.profiles: list[Floats] = []

    def __len__(self) -> int:
        return len(self._recipes)

    def append(self, point: Floats, output: int | None, snapshot: Snapshot) -> None:
        if len(self) < len(self._kept):
            self._kept[len(self)] = snapshot.vector
        self._recipes.append((point, output, snapshot.seed.state))

    def products(self, vectors: Floats) -> Floats:
        """(vectors, snapshots), over this rank's rows."""
        later = (self.equation.regenerate(*recipe) for recipe in self._recipes[len(self._kept) :])
        return np.column_stack([vectors @ self._kept[: len(self)].T, *(vectors @ x for x in later)])


class SnapshotProducts:
    """`room` is the number of vectors of each kind that may be kept. All is collective."""

    def __init__(self, full: FullModel, capacity: int, room: int) -> None:
        self._full = full
        self._direct, self._adjoint = (
            _Side(x, room, full.size) for x in (full.primal, full.adjoint)
        )
        self._products = reserved((len(full.operator_thetas), capacity, capacity))
        self._overlaps = np.zeros((capacity, capacity))
        self._load_products = np.zeros((capacity, len(full.load_thetas)))
        self._load_overlaps = np.zeros_like(self._load_products)
        terms = range(len(full.load_thetas))
        self._load_profiles = np.array([full.profile(full.primal.load(term)) for term in terms])

    def _extend(
        self, own: _Side, other: _Side, point: Floats, output: int | None, snapshot: Snapshot
    ) -> tuple[Floats, Floats]:
        """The new snapshot's products, (terms, others), and overlaps with the other kind."""
        terms, full = range(len(self._products)), self._full
        products = np.zeros((len(terms), len(other)))
        for batch in batches(len(terms) if len(other) else 0, _IMAGES_AT_A_TIME):
            images = np.empty((len(terms[batch]), full.size))
            for image, term in zip(images, terms[batch], strict=True):
                image[:] = own.equation.apply(term, snapshot.vector)
            products[batch] = other.products(images)
        own.append(point, output, snapshot)
        own.profiles.append(full.profile(snapshot.vector))
        return full.communicator.sum(products), np.array(
            [own.profiles[-1] @ x for x in other.profiles]
        )

    def add_direct(self, point: Floats, snapshot: Snapshot) -> None:
        place = slice(len(self._adjoint)), len(self._direct)
        self._products[:, *place], self._overlaps[place] = self._extend(
            self._direct, self._adjoint, point, None, snapshot
        )

    def add_adjoint(self, point: Floats, output: int, snapshot: Snapshot) -> None:
        row, full = len(self._adjoint), self._full
        place = row, slice(len(self._direct))
        self._products[:, *place], self._overlaps[place] = self._extend(
            self._adjoint, self._direct, point, output, snapshot
        )
        loads = map(full.primal.load, range(len(full.load_thetas)))
        self._load_products[row] = full.communicator.sum([snapshot.vector @ load for load in loads])
        self._load_overlaps[row] = self._load_profiles @ self._adjoint.profiles[-1]

    def correction(self, outputs: list[int], terms: list[int], space: ReducedSpace) -> Correction:
        rows, columns = slice(len(self._adjoint)), slice(len(self._direct))
        return Correction(
            np.array(outputs),
            np.array(terms),
            space,
            self._load_products[rows].copy(),
            self._products[:, rows, columns].copy(),
            self._load_overlaps[rows].copy(),
            self._overlaps[rows, columns].copy(),
        )
