"""Write a file whole or not at all, and find out beforehand whether it can be written."""

import glob
import os
import secrets
import shutil
from collections.abc import Iterable, Iterator
from contextlib import contextmanager, suppress
from pathlib import Path

from rbrte_mpi.arguments import path_argument
from rbrte_mpi.errors import InputError, RbrteError

FilePath = str | os.PathLike[str]

HDF5_SUFFIXES = (".h5", ".hdf5")
VTK_SUFFIXES = (".vtk", ".vtr")
PICTURE_SUFFIXES = (".png", ".pdf", ".svg", ".jpg")


def suffix(path: FilePath) -> str:
    return Path(path_argument(path, "a file")).suffix.lower()


def _partial_path(target: Path) -> Path:
    return target.with_name(f".{target.name[:100]}.{secrets.token_hex(4)}.partial")


def remove_partial_files(path: FilePath) -> None:
    """Delete what killed writers of `path` left behind."""
    target = Path(path).resolve()
    for leftover in target.parent.glob(f".{glob.escape(target.name[:100])}.????????.partial"):
        leftover.unlink(missing_ok=True)


def check_output(
    path: FilePath, suffixes: tuple[str, ...], inputs: Iterable[FilePath | None] = ()
) -> None:
    """Raise unless `path` has one of the suffixes, is none of the inputs, and can be written."""
    path = path_argument(path, "the file to write")
    try:
        target = Path(path).resolve()
        for source in filter(None, inputs):
            if target.exists() and os.path.exists(source) and target.samefile(source):
                raise InputError(f"{path}: this is also an input, and will not be overwritten")
        if target.exists() and not target.is_file():
            raise InputError(f"{path}: cannot be written: it is not an ordinary file")
        if suffix(path) not in suffixes:
            raise InputError(
                f"{path}: the suffix picks the format, and must be one of {', '.join(suffixes)}"
            )
        if not target.parent.is_dir():
            raise InputError(f"{path}: cannot be written: there is no folder {target.parent}")
        if target.exists() and not os.access(target, os.W_OK):
            raise InputError(f"{path}: cannot be written: the file is read-only")
        probe = _partial_path(target)
        probe.touch()
        probe.unlink()
    except OSError as error:
        raise InputError(f"{path}: cannot be written: {error.strerror}") from error


def _copy_permissions(old: Path, new: Path) -> None:
    with suppress(OSError):  # There is no old file, or this file system has no owners.
        os.chown(new, -1, old.stat().st_gid)
    with suppress(OSError):
        shutil.copymode(old, new)


@contextmanager
def replacing(path: FilePath, *, durable: bool = True) -> Iterator[Path]:
    """A temporary path, which takes the place of `path` if the block succeeds.

    `durable` waits for the disk first, so that a power cut cannot leave a short file either.
    """
    target = Path(path).resolve()
    partial = _partial_path(target)
    try:
        if target.exists():  # It may be private, so the new one is too while it is written.
            partial.touch(0o600)
        yield partial
        _copy_permissions(target, partial)
        if durable:
            with open(partial, "rb") as stream:
                os.fsync(stream.fileno())
        os.replace(partial, target)
    except OSError as error:
        raise RbrteError(
            f"{path}: writing failed: {error.strerror or error}. Earlier files are unchanged."
        ) from error
    finally:
        with suppress(OSError):
            partial.unlink()
