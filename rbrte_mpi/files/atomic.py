"""Write a file whole or not at all, and find out beforehand whether it can be written.

The contents go into a hidden *partial file* beside the target, which is then renamed over it. A
rename within one folder is atomic, so a reader sees either the old file or the new one, even if the
writer is killed. Symbolic links are followed first, so that a link stays a link.
"""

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

# A partial file is called ".NAME.TOKEN.partial". The random token keeps two writers apart. NAME is
# the target's, cut short to leave room for the rest within the usual limit of 255 bytes.
_TOKEN_DIGITS = 8
_LONGEST_NAME = 100
_OWNER_ONLY = 0o600


def suffix(path: FilePath) -> str:
    """The suffix in lower case, with its dot. It is bad input if `path` is no path."""
    return Path(path_argument(path, "a file")).suffix.lower()


def check_output(
    path: FilePath, suffixes: tuple[str, ...], inputs: Iterable[FilePath | None] = ()
) -> None:
    """Raise unless `path` has one of the suffixes, is none of the inputs, and can be written.

    Call it before long work, so that a slip in the path does not cost the result.
    """
    path = path_argument(path, "the file to write")
    try:
        target = Path(path).resolve()
        if _is_among(target, inputs):
            raise InputError(f"{path}: this is also an input, and will not be overwritten")
        if target.exists() and not target.is_file():
            raise InputError(f"{path}: cannot be written: it is not an ordinary file")
        if suffix(path) not in suffixes:
            raise InputError(
                f"{path}: the suffix picks the format, and must be one of {', '.join(suffixes)}"
            )
        if not target.parent.is_dir():
            raise InputError(f"{path}: cannot be written: there is no folder {target.parent}")
        # A rename would replace even a read-only file, so its mode has to be honoured here.
        if target.exists() and not os.access(target, os.W_OK):
            raise InputError(f"{path}: cannot be written: the file is read-only")
        probe = _new_partial_path(target)
        probe.touch()
        probe.unlink()
    except OSError as error:
        raise InputError(f"{path}: cannot be written: {error.strerror}") from error


@contextmanager
def replacing(path: FilePath, *, durable: bool = True) -> Iterator[Path]:
    """Give the block a temporary path to write, which takes the place of `path` if it succeeds.

    The new file gets the group and the mode of an old one. `durable` waits for the disk before the
    rename, so that a power cut cannot leave a short file either.
    """
    target = Path(path).resolve()
    partial = _new_partial_path(target)
    try:
        if target.exists():  # It may be private, so the new one is too while it is written.
            partial.touch(_OWNER_ONLY)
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
        with suppress(OSError):  # After the rename, there is nothing to delete.
            partial.unlink()


def remove_partial_files(path: FilePath) -> None:
    """Delete the partial files that killed writers of `path` left behind."""
    target = Path(path).resolve()
    name_pattern = glob.escape(target.name[:_LONGEST_NAME])
    token_pattern = "?" * _TOKEN_DIGITS
    for leftover in target.parent.glob(f".{name_pattern}.{token_pattern}.partial"):
        leftover.unlink(missing_ok=True)


def _new_partial_path(target: Path) -> Path:
    token = secrets.token_hex(_TOKEN_DIGITS // 2)  # A byte makes two digits.
    return target.with_name(f".{target.name[:_LONGEST_NAME]}.{token}.partial")


def _is_among(target: Path, paths: Iterable[FilePath | None]) -> bool:
    """Whether the target is the same file as any of the paths, under whatever name."""
    for path in paths:
        if path and target.exists() and os.path.exists(path) and target.samefile(path):
            return True
    return False


def _copy_permissions(old: Path, new: Path) -> None:
    """Copy the group and the mode, as far as there is an old file and the file system allows."""
    with suppress(OSError):
        os.chown(new, uid=-1, gid=old.stat().st_gid)  # -1 keeps the owner.
    with suppress(OSError):
        shutil.copymode(old, new)
