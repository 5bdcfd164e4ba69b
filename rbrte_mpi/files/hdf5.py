"""Open any HDF5 file.

HDF5 is handed an open Python file and never a name. It then takes no lock, which some NFS and
Lustre mounts refuse, and it never meets a failed write, after which it cannot close a file.
"""

import io
from collections.abc import Iterator
from contextlib import contextmanager
from typing import Any

import h5py

from rbrte_mpi.errors import InputError
from rbrte_mpi.files.atomic import FilePath, replacing

_SIGNATURE = b"\x89HDF\r\n\x1a\n"
_DAMAGE = (OSError, LookupError, ValueError, TypeError, RuntimeError, OverflowError, AttributeError)


class _Sink(io.FileIO):
    """Keeps the first failed write from HDF5, for us to raise once HDF5 has finished."""

    failure: OSError | None = None

    def write(self, data: Any) -> int:
        rest = memoryview(data).cast("B")
        length = len(rest)
        try:
            while rest and self.failure is None:
                rest = rest[super().write(rest) :]
        except OSError as error:
            self.failure = error
        return length

    def truncate(self, size: int | None = None) -> int:
        try:
            return super().truncate(size)
        except OSError as error:
            self.failure = self.failure or error
            return 0


def is_hdf5(path: FilePath) -> bool:
    try:
        with open(path, "rb") as stream:
            return stream.read(len(_SIGNATURE)) == _SIGNATURE
    except OSError:
        return False


@contextmanager
def create_hdf5(path: FilePath, durable: bool) -> Iterator[h5py.File]:
    with replacing(path, durable=durable) as partial, _Sink(partial, "w+") as sink:
        try:
            with h5py.File(sink, "w", track_order=True) as file:
                yield file
        finally:
            if sink.failure is not None:
                raise sink.failure


@contextmanager
def open_hdf5(path: FilePath, kind: str) -> Iterator[h5py.File]:
    """For reading. Whatever fails inside the block is reported as damage to a `kind` file."""
    try:
        stream = open(path, "rb")  # noqa: SIM115
    except OSError as error:
        raise InputError(f"{path}: cannot be read: {error.strerror}") from error
    try:
        with stream, h5py.File(stream, "r") as file:
            yield file
    except InputError:
        raise
    except _DAMAGE as error:
        if not is_hdf5(path):
            raise InputError(
                f"{path}: this is not an HDF5 file, so it is not a {kind} file"
            ) from error
        detail = "" if isinstance(error, OSError) else f" ({error})"
        raise InputError(f"{path}: the file is truncated or damaged{detail}") from error
