"""Compile each kernel once per installation and kind of processor.

Numba's own cache is not enough. It numbers its entries without a lock, so processes that start
together can swap each other's code, and it does not notice a change in a file that a kernel only
imports. So the folder's name covers the processor and all kernel sources, and compiling locks it.
"""

import fcntl
import hashlib
import os
import sys
import tempfile
from collections.abc import Callable, Iterator
from contextlib import ExitStack, contextmanager, suppress
from functools import cache
from pathlib import Path
from typing import Any

import llvmlite.binding
import numba

from rbrte_mpi.timing import start_up

_PACKAGE = Path(__file__).parents[1]
# Fused multiply-adds only: NaN and infinity must keep their meaning.
# Without `_nrt`, arrays cannot be made, and their references are not counted in inner loops.
_OPTIONS = {"error_model": "numpy", "fastmath": {"contract"}, "_nrt": False}


def _digest(*parts: object) -> str:
    return hashlib.sha256(repr(parts).encode()).hexdigest()[:16]


def _roots() -> Iterator[Path]:
    for variable in ("RBRTE_CACHE_DIR", "NUMBA_CACHE_DIR"):
        if os.environ.get(variable):
            yield Path(os.environ[variable])
    with suppress(RuntimeError):  # No home folder.
        yield Path(os.environ.get("XDG_CACHE_HOME") or Path.home() / ".cache") / "rbrte_mpi"
    with suppress(OSError):
        shared = Path(tempfile.gettempdir()) / f"rbrte_mpi-{os.getuid()}"
        shared.mkdir(mode=0o700, exist_ok=True)
        if shared.lstat().st_uid == os.getuid():  # Never load code that another user put there.
            yield shared


def _probe(folder: Path) -> None:
    """A full quota may still allow an empty file."""
    with tempfile.TemporaryFile(dir=folder) as stream:
        stream.write(bytes(4096))


@cache
def cache_folder() -> Path | None:
    """The first folder for compiled kernels that can be written, if there is one."""
    sources = sorted([*_PACKAGE.rglob("*_kernel.py"), *_PACKAGE.glob("compiled/*.py")])
    name = _digest(
        [(path.read_bytes(), path.stat().st_mtime) for path in sources],
        str(_PACKAGE),
        sys.version,
        numba.__version__,
        numba.config.CPU_NAME or llvmlite.binding.get_host_cpu_name(),
        numba.config.CPU_FEATURES or llvmlite.binding.get_host_cpu_features().flatten(),
    )
    for root in _roots():
        with suppress(OSError):
            (root / name).mkdir(parents=True, exist_ok=True)
            _probe(root / name)
            return root / name
    return None


@contextmanager
def _first_in_line(folder: Path | None, entry: str) -> Iterator[None]:
    """Hold the folder's lock unless `entry` is compiled, so that the others wait and load it."""
    if folder is None or (folder / entry).exists():
        yield
        return
    with ExitStack() as stack:
        with suppress(OSError):  # Some cluster file systems have no locks.
            fcntl.flock(stack.enter_context(open(folder / "lock", "a")), fcntl.LOCK_EX)
        yield
        with suppress(OSError):
            (folder / entry).touch()


def _forgive_failures(store: Any) -> None:
    """A damaged entry is compiled again, and one that cannot be saved is only not kept."""
    load, save = store.load_overload, store.save_overload

    def load_or_forget(*arguments: Any) -> Any:
        try:
            return load(*arguments)
        except Exception:  # Unpickling a damaged file can raise anything.
            with suppress(OSError):
                store.flush()
            return None

    def save_if_possible(*arguments: Any) -> None:
        with suppress(Exception):
            save(*arguments)

    store.load_overload, store.save_overload = load_or_forget, save_if_possible


def cache_troubles() -> Iterator[str]:
    """What costs time, in words."""
    folder, first = cache_folder(), next(_roots(), None)
    if folder is None:
        return
    if folder.parent != first:
        yield f"{first} is full or cannot be written, so kernels are kept in {folder}"
    # Every whole pickle ends with a full stop.
    damaged = sum(not path.read_bytes().endswith(b".") for path in folder.rglob("*.nb[ic]"))
    if damaged:
        yield f"{damaged} file(s) in the kernel cache are damaged, and will be compiled again"


def kernel(function: Callable[..., Any]) -> Any:
    """Compile `function` on its first call. It must be in a file named `*_kernel.py`."""
    with start_up():
        folder = cache_folder()
        users_setting = numba.config.CACHE_DIR
        numba.config.CACHE_DIR = str(folder or users_setting)
        try:
            dispatcher = numba.njit(cache=folder is not None, **_OPTIONS)(function)
        finally:
            numba.config.CACHE_DIR = users_setting
    if folder is not None:
        _forgive_failures(dispatcher._cache)  # noqa: SLF001
    compile_now = dispatcher.compile
    constants = [cell.cell_contents for cell in function.__closure__ or ()]

    def compile_in_turn(signature: Any) -> Any:
        entry = f"{function.__name__}-{_digest(str(signature), constants)}.done"
        with start_up(), _first_in_line(folder, entry):
            return compile_now(signature)

    dispatcher.compile = compile_in_turn
    return dispatcher


def inlined(function: Callable[..., Any]) -> Any:
    """Mark a helper of kernels, whose code becomes part of each caller."""
    return numba.njit(inline="always", **_OPTIONS)(function)


def helper(function: Callable[..., Any]) -> Any:
    """Mark a longer helper of kernels, which is compiled once for all its calls."""
    return numba.njit(**_OPTIONS)(function)
