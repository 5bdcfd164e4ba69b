"""HDF5 files that name their kind and format version, and arrays that are split across ranks.

HDF5 is handed an open Python file and never a name. It then takes no lock, which some NFS and
Lustre mounts refuse, and it never meets a failed write, after which it cannot close a file.
"""

import io
from collections.abc import Iterator
from contextlib import ExitStack, contextmanager, suppress
from typing import Any

import h5py

from rbrte_mpi.arrays import Floats
from rbrte_mpi.errors import InputError
from rbrte_mpi.io.atomic import FilePath, replacing
from rbrte_mpi.parallel.team import Team
from rbrte_mpi.version import __version__

FORMAT_VERSION = 1
_PREFIX = "rbrte-mpi "
_SIGNATURE = b"\x89HDF\r\n\x1a\n"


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


@contextmanager
def writing(path: FilePath, kind: str, *, durable: bool = True) -> Iterator[h5py.File]:
    if kind in ("solution", "prediction") and _is_model(path):
        raise InputError(f"{path}: this is a trained model, which a {kind} will not replace")
    with replacing(path, durable=durable) as partial, _Sink(partial, "w+") as sink:
        try:
            with h5py.File(sink, "w", track_order=True) as file:
                file.attrs["format"] = _PREFIX + kind
                file.attrs["format_version"] = FORMAT_VERSION
                file.attrs["written_by"] = _PREFIX + __version__
                yield file
        finally:
            if sink.failure is not None:
                raise sink.failure


@contextmanager
def writing_on_root(
    team: Team, path: FilePath, kind: str, *, durable: bool = True
) -> Iterator[h5py.File | None]:
    """The file on rank 0, and None on the others. All can open it after the block. Collective."""
    with team.together(), ExitStack() as stack:
        yield stack.enter_context(writing(path, kind, durable=durable)) if team.rank == 0 else None


def create_rows(file: h5py.File, name: str, shape: tuple[int, ...]) -> h5py.Dataset:
    """A dataset for `write_rows`, with a checksum on each of its (cells, moments) fields."""
    chunks = (*[1] * (len(shape) - 2), *shape[-2:])
    return file.create_dataset(name, shape, "f8", chunks=chunks, fletcher32=True)


def write_rows(team: Team, dataset: h5py.Dataset | None, local: Floats, *leading: int) -> None:
    """Fill dataset[*leading] with all ranks' rows. Only rank 0 has the dataset. Collective."""

    def write(rows: slice, values: Floats) -> None:
        assert dataset is not None
        dataset[(*leading, rows)] = values

    team.funnel(local, write)


def is_hdf5(path: FilePath) -> bool:
    try:
        with open(path, "rb") as stream:
            return stream.read(len(_SIGNATURE)) == _SIGNATURE
    except OSError:
        return False


def kind_of(file: h5py.File) -> str | None:
    label = file.attrs.get("format")
    return (
        label.removeprefix(_PREFIX)
        if isinstance(label, str) and label.startswith(_PREFIX)
        else None
    )


@contextmanager
def reading(path: FilePath, kind: str | None = None) -> Iterator[h5py.File]:
    """Open one of our files of this kind or, for None, any HDF5 file."""
    try:
        stream = open(path, "rb")  # noqa: SIM115
    except OSError as error:
        raise InputError(f"{path}: cannot be read: {error.strerror}") from error
    try:
        with stream, h5py.File(stream, "r") as file:
            _check_format(path, file, kind)
            yield file
    except InputError:
        raise
    except (
        OSError,
        KeyError,
        ValueError,
        TypeError,
        RuntimeError,
        IndexError,
        OverflowError,
    ) as error:
        if not is_hdf5(path):
            raise InputError(
                f"{path}: this is not an HDF5 file, so it is not a {kind or 'table'} file"
            ) from error
        detail = "" if isinstance(error, OSError) else f" ({error})"
        raise InputError(f"{path}: the file is truncated or damaged{detail}") from error


def _is_model(path: FilePath) -> bool:
    with suppress(InputError), reading(path, "model"):
        return True
    return False


def _check_format(path: FilePath, file: h5py.File, kind: str | None) -> None:
    found = kind_of(file)
    if kind is not None and found != kind:
        what = f"a {found} file" if found else "an HDF5 file from another program"
        raise InputError(f"{path}: this is {what}, where a {kind} file is needed")
    if found and file.attrs["format_version"] > FORMAT_VERSION:
        raise InputError(
            f"{path}: its format version is {file.attrs['format_version']}, which is newer than "
            f"{FORMAT_VERSION}, the latest that rbrte-mpi {__version__} reads. Upgrade rbrte-mpi."
        )


def write_arrays(group: h5py.Group, **arrays: Any) -> None:
    """With checksums, so that damage cannot turn into wrong numbers. None is left out."""
    for name, array in arrays.items():
        if array is not None:
            group.create_dataset(name, data=array, fletcher32=bool(array.size and array.ndim))


def write_texts(group: h5py.Group, name: str, texts: Any) -> None:
    group.create_dataset(name, data=texts, dtype=h5py.string_dtype())
