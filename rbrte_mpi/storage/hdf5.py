"""HDF5 files that name their kind and format version, and arrays that are split across ranks."""

from collections.abc import Iterator
from contextlib import ExitStack, contextmanager, suppress

import h5py

from rbrte_mpi.arrays import Floats
from rbrte_mpi.errors import InputError
from rbrte_mpi.files.atomic import FilePath
from rbrte_mpi.files.hdf5 import create_hdf5, open_hdf5
from rbrte_mpi.parallel.communicator import Communicator
from rbrte_mpi.version import __version__

FORMAT_VERSION = 2
_PREFIX = "rbrte-mpi "


@contextmanager
def writing(path: FilePath, kind: str, *, durable: bool = True) -> Iterator[h5py.File]:
    if kind in ("solution", "prediction") and _is_model(path):
        raise InputError(f"{path}: this is a trained model, which a {kind} will not replace")
    with create_hdf5(path, durable) as file:
        file.attrs["format"] = _PREFIX + kind
        file.attrs["format_version"] = FORMAT_VERSION
        file.attrs["written_by"] = _PREFIX + __version__
        yield file


@contextmanager
def writing_on_root(
    communicator: Communicator, path: FilePath, kind: str, *, durable: bool = True
) -> Iterator[h5py.File | None]:
    """The file on rank 0, and None on the others. All can open it after the block. Collective."""
    with communicator.failing_together(), ExitStack() as stack:
        yield (
            stack.enter_context(writing(path, kind, durable=durable))
            if communicator.rank == 0
            else None
        )


def create_rows(file: h5py.File, name: str, shape: tuple[int, ...]) -> h5py.Dataset:
    """A dataset for `write_rows`, with a checksum on each of its (cells, moments) fields."""
    chunks = (*[1] * (len(shape) - 2), *shape[-2:])
    return file.create_dataset(name, shape, "f8", chunks=chunks, fletcher32=True)


def write_rows(
    communicator: Communicator, dataset: h5py.Dataset | None, local: Floats, *leading: int
) -> None:
    """Fill dataset[*leading] with all ranks' rows. Only rank 0 has the dataset. Collective."""

    def write(rows: slice, values: Floats) -> None:
        assert dataset is not None
        dataset[(*leading, rows)] = values

    communicator.funnel(local, write)


def kind_of(file: h5py.File) -> str | None:
    label = file.attrs.get("format")
    return (
        label.removeprefix(_PREFIX)
        if isinstance(label, str) and label.startswith(_PREFIX)
        else None
    )


@contextmanager
def reading(path: FilePath, kind: str | None = None) -> Iterator[h5py.File]:
    """Open one of our files of this kind or, for None, of any kind."""
    with open_hdf5(path, kind or "result") as file:
        _check_format(path, file, kind)
        yield file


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
