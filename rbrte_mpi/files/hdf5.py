"""Create and open HDF5 files, whatever they hold, with errors that a user can act on.

HDF5 is handed an open Python file and never a name, for two reasons. It then takes no lock, which
some NFS and Lustre mounts refuse. And a failed write, as on a full disk, can be kept from it: after
meeting one, HDF5 cannot close the file.
"""

import io
from collections.abc import Iterator
from contextlib import contextmanager
from typing import Any

import h5py

from rbrte_mpi.errors import InputError
from rbrte_mpi.files.atomic import FilePath, replacing

_SIGNATURE = b"\x89HDF\r\n\x1a\n"  # The first bytes of an HDF5 file.
# What h5py, or code that reads through it, raises if an entry is missing or is not what it expects.
_SIGNS_OF_DAMAGE = (
    OSError,
    LookupError,
    ValueError,
    TypeError,
    RuntimeError,
    OverflowError,
    AttributeError,
)


class _FailureHidingFile(io.FileIO):
    """A file that reports every write as done, and keeps the first failure in `failure`.

    Nothing more is written after a failure. The owner raises it once HDF5 has closed the file.
    """

    failure: OSError | None = None

    def write(self, data: Any) -> int:
        unwritten = memoryview(data).cast("B")
        length = len(unwritten)
        try:
            # One call to the system may write only a part.
            while len(unwritten) > 0 and self.failure is None:
                written = super().write(unwritten)
                unwritten = unwritten[written:]
        except OSError as error:
            self.failure = error
        return length

    def truncate(self, size: int | None = None) -> int:
        try:
            return super().truncate(size)
        except OSError as error:
            if self.failure is None:
                self.failure = error
            return 0


def is_hdf5(path: FilePath) -> bool:
    """Whether the file can be read and begins as HDF5 does, whatever its suffix."""
    try:
        with open(path, "rb") as stream:
            return stream.read(len(_SIGNATURE)) == _SIGNATURE
    except OSError:
        return False


@contextmanager
def create_hdf5(path: FilePath, durable: bool) -> Iterator[h5py.File]:
    """Give the block a new, empty file, which takes the place of `path` as in `replacing`.

    Its root lists its entries in the order in which they were written.
    """
    with replacing(path, durable=durable) as partial, _FailureHidingFile(partial, "w+") as stream:
        try:
            with h5py.File(stream, "w", track_order=True) as file:
                yield file
        finally:
            # This replaces any other error, which a failed write may well have caused.
            if stream.failure is not None:
                raise stream.failure


@contextmanager
def open_hdf5(path: FilePath, kind: str) -> Iterator[h5py.File]:
    """Open a file for reading. `kind`, such as "model", says in messages what it should be.

    Nearly any error inside the block is reported as damage to the file, so keep other work outside.
    An `InputError` passes unchanged.
    """
    try:
        stream = open(path, "rb")  # noqa: SIM115 (failing to open has its own message)
    except OSError as error:
        raise InputError(f"{path}: cannot be read: {error.strerror}") from error
    try:
        with stream, h5py.File(stream, "r") as file:
            yield file
    except InputError:  # It is also a ValueError.
        raise
    except _SIGNS_OF_DAMAGE as error:
        if not is_hdf5(path):
            raise InputError(
                f"{path}: this is not an HDF5 file, so it is not a {kind} file"
            ) from error
        message = f"{path}: the file is truncated or damaged"
        if not isinstance(error, OSError):  # Those speak of HDF5's internals.
            message += f" ({error})"
        raise InputError(message) from error
