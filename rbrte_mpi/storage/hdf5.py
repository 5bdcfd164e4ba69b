"""HDF5 files that name their kind and format version, and arrays that are split across ranks.

The kinds are "model", "checkpoint", "solution" and "prediction". One rank writes a file, and the
others send it their parts. So no parallel HDF5 is needed, and files do not depend on the ranks.
"""

from collections.abc import Iterator
from contextlib import ExitStack, contextmanager

import h5py

from rbrte_mpi.arrays import Floats
from rbrte_mpi.errors import InputError
from rbrte_mpi.files.atomic import FilePath
from rbrte_mpi.files.hdf5 import create_hdf5, open_hdf5
from rbrte_mpi.parallel.communicator import Communicator
from rbrte_mpi.version import __version__

FORMAT_VERSION = 3
# The attributes that `writing` gives every file.
HEADER_ATTRIBUTES = ("format", "format_version", "written_by")
_PREFIX = "rbrte-mpi "


@contextmanager
def writing(path: FilePath, kind: str, *, durable: bool = True) -> Iterator[h5py.File]:
    """A new file of this kind, which takes the place of `path` if the block succeeds.

    `durable` waits for the disk before that. Not collective.
    """
    # A model may have taken days, and is easily named by mistake as the output of a quick command.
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
        file = None
        if communicator.rank == 0:
            file = stack.enter_context(writing(path, kind, durable=durable))
        yield file


def create_rows(file: h5py.File, name: str, shape: tuple[int, ...]) -> h5py.Dataset:
    """A dataset of (..., cells, basis) for `write_rows`, with a checksum on each field.

    It may be too large for any rank to hold, so HDF5's own checksum stands in for a SHA-256.
    """
    leading_axes = len(shape) - 2
    one_field = (1,) * leading_axes + shape[leading_axes:]
    return file.create_dataset(name, shape, "f8", chunks=one_field, fletcher32=True)


def write_rows(
    communicator: Communicator, dataset: h5py.Dataset | None, own_rows: Floats, *leading: int
) -> None:
    """Fill dataset[*leading] with all ranks' rows. Only rank 0 has the dataset. Collective."""

    def write(rows: slice, values: Floats) -> None:
        assert dataset is not None
        dataset[(*leading, rows)] = values

    communicator.funnel(own_rows, write)


def kind_of(file: h5py.File) -> str | None:
    """The kind of one of our files, or None for one from another program."""
    label = file.attrs.get("format")
    if isinstance(label, str) and label.startswith(_PREFIX):
        return label.removeprefix(_PREFIX)
    return None


@contextmanager
def reading(path: FilePath, kind: str | None = None) -> Iterator[h5py.File]:
    """Open one of our files of this kind or, for None, any HDF5 file. Not collective.

    A missing key, a wrong value or the like inside the block is reported as damage to the file.
    """
    with open_hdf5(path, kind or "result") as file:
        _require_format(path, file, kind)
        yield file


def _is_model(path: FilePath) -> bool:
    try:
        with reading(path, "model"):
            return True
    except InputError:
        return False


def _require_format(path: FilePath, file: h5py.File, needed_kind: str | None) -> None:
    """Refuse a file of another kind, or of a format that is newer than this release."""
    kind = kind_of(file)
    if needed_kind is not None and kind != needed_kind:
        what = f"a {kind} file" if kind else "an HDF5 file from another program"
        raise InputError(f"{path}: this is {what}, where a {needed_kind} file is needed")
    if kind and file.attrs["format_version"] > FORMAT_VERSION:
        raise InputError(
            f"{path}: its format version is {file.attrs['format_version']}, which is newer than "
            f"{FORMAT_VERSION}, the latest that rbrte-mpi {__version__} reads. Upgrade rbrte-mpi."
        )
