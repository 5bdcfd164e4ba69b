"""What training leaves, and what predictions and studies work with."""

from functools import cached_property

from rbrte_mpi.arguments import whole_number
from rbrte_mpi.arrays import Floats
from rbrte_mpi.reduction.reduced_model import ReducedModel
from rbrte_mpi.storage.model_file import FileBasis, ModelRecord, StoredBasis


class Trained:
    """A model's record with its basis. Nothing here is collective."""

    def __init__(self, record: ModelRecord, basis: StoredBasis) -> None:
        self.record, self.basis = record, basis
        self.path = basis.path if isinstance(basis, FileBasis) else None
        self._by_dimension = {record.reduced.dimension: record.reduced}

    @cached_property
    def scalar_fluxes(self) -> Floats:
        return self.basis.scalar_fluxes()

    def reduced(self, dimension: int | None = None) -> ReducedModel:
        """The model of the first `dimension` basis vectors; by default of all."""
        whole = self.record.reduced
        if dimension is None:
            return whole
        dimension = whole_number(dimension, "the dimension", 1, whole.dimension)
        if dimension not in self._by_dimension:
            self._by_dimension[dimension] = whole.truncated(dimension)
        return self._by_dimension[dimension]
