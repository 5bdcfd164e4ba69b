"""The group `basis` of a model file, which is read only when a field is asked for.

It is by far the largest part of the file, and predictions of outputs do not need it. Any process
can read it alone. The file is opened anew each time, so a model holds no open file.
"""

import os
import shutil
from collections.abc import Iterator
from contextlib import contextmanager
from functools import cached_property

import h5py

from rbrte_mpi.arrays import Floats
from rbrte_mpi.errors import InputError
from rbrte_mpi.files.atomic import FilePath, replacing
from rbrte_mpi.storage.hdf5 import reading
from rbrte_mpi.storage.sealed import read_sealed

# The names in the file.
BASIS_GROUP = "basis"
PRIMAL_STATES = "direct"
ADJOINT_STATES = "adjoint"

# A stored vector's length and the one that the reduced model knows differ by round-off alone. This
# relative difference leaves room for that, summed over many entries.
_LENGTH_TOLERANCE = 1e-10


class _BasisGroup:
    """The basis of the model with this `identity`, which must still be the one at `path`."""

    def __init__(self, path: FilePath, identity: str) -> None:
        self.path = os.path.abspath(path)
        self._identity = identity

    @contextmanager
    def _open(self) -> Iterator[h5py.Group]:
        with reading(self.path, "model") as file:
            if file.attrs["identity"] != self._identity:
                raise InputError(f"{self.path}: the file was replaced after the model was loaded")
            yield file[BASIS_GROUP]

    def _verify(self, group: h5py.Group) -> None:
        """Read all of it, and raise if any is damaged."""
        raise NotImplementedError

    def copy_model_to(self, path: FilePath) -> None:
        """Copy the whole model file, unless its basis is damaged."""
        with self._open() as group:
            self._verify(group)
        with replacing(path) as partial:
            shutil.copyfile(self.path, partial)


class FileBasis(_BasisGroup):
    """The snapshots' iteration states, as in a `HeldBasis`. Each kind is read at its first use."""

    @cached_property
    def primal(self) -> Floats:
        with self._open() as group:
            return read_sealed(group)[PRIMAL_STATES]

    @cached_property
    def adjoint(self) -> Floats:
        with self._open() as group:
            return read_sealed(group)[ADJOINT_STATES]

    def _verify(self, group: h5py.Group) -> None:
        read_sealed(group)


class FluxBasis(_BasisGroup):
    """A basis that is stored as whole fluxes, and has no iteration states. Format 1 wrote those.

    Its vectors U are orthonormal, and stand in for the snapshots in predictions. The true snapshots
    are U times the upper `triangle`. `lengths` are the vectors' weighted norms. Such a model has
    one group, no beams and no adjoint basis.

    There is no SHA-256, and HDF5's own checksum passes a chunk that has been zeroed. So what is
    read is checked against what is known of it.
    """

    def __init__(self, path: FilePath, identity: str, triangle: Floats, lengths: Floats) -> None:
        super().__init__(path, identity)
        self.triangle = triangle
        self._lengths = lengths

    def scalar_fluxes(self) -> Floats:
        """Of all vectors, (dimension, cells, basis)."""
        with self._open() as group:
            return _read_nonzero(group["scalar_flux"])

    def angular_flux(self, index: int, rows: slice) -> Floats:
        """These directions of one vector, (directions, cells, basis), scaled as snapshots are."""
        with self._open() as group:
            return group["angular_flux"][index, rows]

    def require_length(self, index: int, length: float) -> None:
        """Raise unless `length` is the norm that this vector should have, over all directions."""
        expected = self._lengths[index]
        if not abs(length - expected) < _LENGTH_TOLERANCE * expected:
            raise InputError(f"{self.path}: the file is damaged (basis vector {index + 1})")

    def _verify(self, group: h5py.Group) -> None:
        _read_nonzero(group["scalar_flux"])
        if not all(vector.any() for vector in group["angular_flux"]):
            raise ValueError("a basis vector is zero")


def _read_nonzero(dataset: h5py.Dataset) -> Floats:
    values = dataset[()]
    if not values.any():
        raise ValueError("an array is zero")
    return values
