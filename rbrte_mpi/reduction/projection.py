"""Project a full model on a growing basis, at the cost of each new vector alone."""

import numpy as np

from rbrte_mpi.arrays import Floats
from rbrte_mpi.parallel.tsqr import GrowingTsqr
from rbrte_mpi.reduction.basis import Basis
from rbrte_mpi.reduction.protocol import FullModel
from rbrte_mpi.reduction.reduced_model import ReducedModel
from rbrte_mpi.reduction.residual import pivoted_factor


class Projection:
    """All methods are collective."""

    def __init__(
        self, full: FullModel, capacity: int, *, galerkin: bool, euclidean: bool, factorise: bool
    ) -> None:
        self._full = full
        self.basis = Basis(full.team, full.size, capacity, full.weigh if euclidean else None)
        self._terms, load_terms = len(full.operator_thetas), len(full.load_thetas)
        self._gram = np.eye(capacity)
        self._outputs: list[Floats] = []
        self._condensed: list[Floats] = []
        self._matrices = np.zeros((self._terms, capacity, capacity)) if galerkin else None
        self._loads = np.zeros((load_terms, capacity)) if galerkin else None
        self._load_vectors = [full.load(term) for term in range(load_terms)] if galerkin else []
        self._tsqr = None
        if factorise or not galerkin:
            self._tsqr = GrowingTsqr(full.team, full.size, load_terms + capacity * self._terms)
            self._tsqr.append(map(full.load, range(load_terms)))

    def extend(self, vector: Floats) -> None:
        """Add a vector that is orthonormal to the basis."""
        full, basis, new = self._full, self.basis, len(self.basis)
        basis.append(vector)
        self._outputs.append(full.outputs(vector))
        self._condensed.append(full.condense(vector))
        if not basis.is_plain:
            self._gram[new, : new + 1] = self._gram[: new + 1, new] = basis.products(vector)
        images = (self._image(term, vector) for term in range(self._terms))
        if self._tsqr is not None:
            self._tsqr.append(images)
        else:
            for _ in images:
                pass
        if self._loads is not None:
            tested = basis.weigh(vector)
            self._loads[:, new] = full.team.sum([tested @ load for load in self._load_vectors])

    def _image(self, term: int, vector: Floats) -> Floats:
        """A_q times the new vector. On the way, Galerkin's matrix gets its new row and column."""
        full, basis = self._full, self.basis
        image = full.apply(term, vector)
        if self._matrices is not None:
            sides = [basis.weigh(image)]
            if not (full.symmetric[term] and basis.is_plain):
                sides.append(full.apply(term, basis.weigh(vector), transpose=True))
            products, size = [basis.products(side) for side in sides], len(basis)
            self._matrices[term, size - 1, :size] = products[-1]
            self._matrices[term, :size, size - 1] = products[0]
        return image

    def start(self, coefficients: Floats) -> Floats:
        """What a full solve starts from, for this reduced solution. Not collective."""
        return coefficients @ np.array(self._condensed)

    def model(self, parameters: tuple[str, ...]) -> ReducedModel:
        full, size = self._full, len(self.basis)
        factor = None if self._tsqr is None else pivoted_factor(self._tsqr.triangle(), size)
        return ReducedModel(
            parameters,
            full.operator_thetas,
            full.load_thetas,
            full.output_terms,
            np.transpose(self._outputs),
            full.output_norms,
            np.linalg.cholesky(self._gram[:size, :size]).T,
            None if self._matrices is None else self._matrices[:, :size, :size].copy(),
            None if self._loads is None else self._loads[:, :size].copy(),
            factor,
        )
