"""The decorators of kernels, which compile each once per installation and kind of processor.

Numba's own cache stores the code, but it has two gaps:

- It does not notice a change in a file that a kernel only imports. So the name of the cache's
  folder is a digest of all kernel sources, of the versions and of the processor.
- It numbers the variants of a function in one index file, without a lock. Processes that compile
  two variants at once can take the same number, and later load each other's code. So here each
  *variant*, which is a function with given closure constants and argument types, has a folder and
  an index of its own:

      ROOT/DIGEST/NAME-DIGEST/lock    held while the variant is compiled
                             /done    present once it has been
                             /...     Numba's index (.nbi) and code (.nbc)

The lock only saves work: of the ranks that need a variant, one compiles it and the others wait.
Without it they would all write the same code, each file by an atomic rename. Processes that need
different variants never wait for each other. No failure of the cache is fatal.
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
from numba.core import serialize
from numba.core.caching import FunctionCache, NullCache
from numba.core.compiler_lock import global_compiler_lock

from rbrte_mpi.timing import start_up

_PACKAGE = Path(__file__).parents[1]
_NUMBA_OPTIONS = {
    # A division by zero gives infinity or NaN, so that no division needs a test.
    "error_model": "numpy",
    # Of the fast-math options, fused multiply-adds only: NaN and infinity must keep their meaning.
    "fastmath": {"contract"},
    # Without Numba's runtime, inner loops count no references. The price: no arrays can be made.
    "_nrt": False,
}
_DIGEST_DIGITS = 16  # Hexadecimal, so 64 bits, which makes a chance collision negligible.
_PROBE_BYTES = 4096  # A usual block of a file system.


def kernel(function: Callable[..., Any]) -> Any:
    """Compile `function` on its first call with each set of argument types, or load it from disk.

    It must be in a file named `*_kernel.py`, and so must every function and constant that it uses,
    or an edit of them would leave stale code in the cache. Values in its closure may come from
    anywhere, as they tell its variants apart. It cannot make arrays, so pass it its room.
    """
    with start_up():
        # Found as the kernel is defined, so that the digest is of the sources that were imported.
        folder = cache_folder()
        dispatcher = numba.njit(**_NUMBA_OPTIONS)(function)
    load_or_compile = dispatcher.compile

    def compile_variant(signature: Any) -> Any:
        # Numba's lock keeps other threads from changing the store between these steps.
        with start_up(), global_compiler_lock:
            if folder is None:
                return load_or_compile(signature)
            variant_folder = folder / _variant_name(function, signature)
            dispatcher._cache = _open_store(function, variant_folder)  # noqa: SLF001
            with _one_compiler_at_a_time(variant_folder):
                return load_or_compile(signature)

    # Numba calls this method whenever it meets new argument types.
    dispatcher.compile = compile_variant
    return dispatcher


def inlined(function: Callable[..., Any]) -> Any:
    """Mark a short helper of kernels, whose code is copied into each place that calls it."""
    return numba.njit(inline="always", **_NUMBA_OPTIONS)(function)


def helper(function: Callable[..., Any]) -> Any:
    """Mark a longer helper of kernels, which is compiled once for all its calls in a process."""
    return numba.njit(**_NUMBA_OPTIONS)(function)


@cache
def cache_folder() -> Path | None:
    """The folder for this installation's kernels, in the first root that can be written, if any."""
    name = _installation_digest()
    for root in _roots():
        folder = root / name
        try:
            folder.mkdir(parents=True, exist_ok=True)
            with tempfile.TemporaryFile(dir=folder) as probe:
                probe.write(bytes(_PROBE_BYTES))  # A full quota may still allow an empty file.
        except OSError:
            continue
        return folder
    return None


def cache_troubles() -> Iterator[str]:
    """Sentences for `rbrte doctor` on what is wrong with the cache, and costs time."""
    folder = cache_folder()
    if folder is None:
        return
    preferred_root = next(_roots(), None)
    if folder.parent != preferred_root:
        yield f"{preferred_root} is full or cannot be written, so kernels are kept in {folder}"
    # Numba's files are pickles, and every whole pickle ends with a full stop.
    damaged = [path for path in folder.rglob("*.nb[ic]") if not path.read_bytes().endswith(b".")]
    if damaged:
        yield f"{len(damaged)} file(s) in the kernel cache are damaged, and will be compiled again"


def _roots() -> Iterator[Path]:
    """The places for the cache, from the most preferred on."""
    for variable in ("RBRTE_CACHE_DIR", "NUMBA_CACHE_DIR"):
        if os.environ.get(variable):
            yield Path(os.environ[variable])
    with suppress(RuntimeError):  # There is no home folder.
        yield Path(os.environ.get("XDG_CACHE_HOME") or Path.home() / ".cache") / "rbrte_mpi"
    with suppress(OSError):
        temporary = Path(tempfile.gettempdir()) / f"rbrte_mpi-{os.getuid()}"
        temporary.mkdir(mode=0o700, exist_ok=True)
        if temporary.lstat().st_uid == os.getuid():  # Never load code that another user put there.
            yield temporary


def _digest(*parts: object) -> str:
    return hashlib.sha256(repr(parts).encode()).hexdigest()[:_DIGEST_DIGITS]


def _installation_digest() -> str:
    """A digest of all that the compiled code depends on, apart from the variant."""
    sources = sorted([*_PACKAGE.rglob("*_kernel.py"), *_PACKAGE.glob("compiled/*.py")])
    return _digest(
        # Numba may drop an entry whose source has a new time, even if it has the same text.
        [(path.read_bytes(), path.stat().st_mtime) for path in sources],
        str(_PACKAGE),
        sys.version,
        numba.__version__,
        numba.config.CPU_NAME or llvmlite.binding.get_host_cpu_name(),
        numba.config.CPU_FEATURES or llvmlite.binding.get_host_cpu_features().flatten(),
    )


def _variant_name(function: Callable[..., Any], signature: Any) -> str:
    """The name of the folder for the function, with its closure's values, on these types."""
    constants = tuple(cell.cell_contents for cell in function.__closure__ or ())
    digest = _digest(
        function.__code__.co_filename,
        function.__qualname__,
        serialize.dumps(constants),  # As in Numba's own key. A `repr` would round arrays.
        str(signature),
    )
    return f"{function.__name__}-{digest}"


class _ForgivingStore(FunctionCache):
    """Numba's cache of a function, in which a failure only costs another compilation."""

    def load_overload(self, sig: Any, target_context: Any) -> Any:
        try:
            return super().load_overload(sig, target_context)
        except Exception:  # Unpickling a damaged file can raise anything.
            with suppress(OSError):
                self.flush()  # Empty the index, as saving fails on a damaged one.
            return None

    def save_overload(self, sig: Any, data: Any) -> None:
        with suppress(Exception):  # The disk may be full.
            super().save_overload(sig, data)


def _open_store(function: Callable[..., Any], variant_folder: Path) -> Any:
    """Numba's cache of `function` within the folder, or one that keeps nothing if that fails."""
    # Numba takes the place from a global setting, which the user's own functions need back.
    users_setting = numba.config.CACHE_DIR
    numba.config.CACHE_DIR = str(variant_folder)
    try:
        variant_folder.mkdir(parents=True, exist_ok=True)
        store = _ForgivingStore(function)
    except (OSError, RuntimeError):  # The latter if Numba finds no place that it can write.
        return NullCache()
    finally:
        numba.config.CACHE_DIR = users_setting
    # If it cannot write there, Numba falls back on a place that all variants would share.
    if not Path(store.cache_path).is_relative_to(variant_folder):
        return NullCache()
    return store


@contextmanager
def _one_compiler_at_a_time(variant_folder: Path) -> Iterator[None]:
    """Hold the variant's lock during the block, unless the variant is compiled already.

    Loading needs no lock, so the ranks of a large job do not queue for it. The system releases the
    lock of a process that dies, and the next one then compiles.
    """
    done = variant_folder / "done"
    with ExitStack() as held:
        if not os.path.exists(done):
            with suppress(OSError):  # Some cluster file systems have no locks.
                lock_file = held.enter_context(open(variant_folder / "lock", "a"))
                fcntl.flock(lock_file, fcntl.LOCK_EX)
        if os.path.exists(done):  # Perhaps only since we began to wait.
            held.close()
            yield
            return
        yield
        with suppress(OSError):
            done.touch()
