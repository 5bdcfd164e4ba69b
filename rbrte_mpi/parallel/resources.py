"""The memory and the threads that a rank may use."""

import os
import platform
import resource
import sys
from collections.abc import Iterator
from contextlib import AbstractContextManager, nullcontext, suppress
from functools import lru_cache
from pathlib import Path
from typing import Any

from rbrte_mpi.errors import InputError
from rbrte_mpi.parallel.communicator import Communicator
from rbrte_mpi.parallel.threads import user_chose_threads


@lru_cache(maxsize=1)
def _thread_pools(modules: int) -> Any:
    """Finding them takes a millisecond, so that is repeated only after an import."""
    from threadpoolctl import ThreadpoolController

    return ThreadpoolController()


def one_blas_thread() -> AbstractContextManager[Any]:
    """Limit BLAS to one thread within the block, unless the user has chosen a number."""
    if user_chose_threads():
        return nullcontext()
    return _thread_pools(len(sys.modules)).limit(limits=1, user_api="blas")


def _control_group_limits() -> Iterator[int]:
    """Memory limits of this process's control groups, which containers and Slurm set."""
    for line in Path("/proc/self/cgroup").read_text().splitlines():
        _, controllers, group = line.split(":", 2)
        if controllers not in ("", "memory"):
            continue
        name = "memory.limit_in_bytes" if controllers else "memory.max"
        for level in (Path(group), *Path(group).parents):
            with suppress(OSError, ValueError):  # The file is absent, or says "max".
                yield int(Path(f"/sys/fs/cgroup/{controllers}/{level}/{name}").read_text())


def node_memory() -> int:
    """The bytes that the ranks on this node can have between them."""
    limits = [os.sysconf("SC_PHYS_PAGES") * os.sysconf("SC_PAGE_SIZE")]
    with suppress(OSError):
        limits.extend(_control_group_limits())
    with suppress(KeyError, ValueError):
        if megabytes := int(os.environ["SLURM_MEM_PER_NODE"]):  # 0 means the whole node.
            limits.append(megabytes * 2**20)
    return min(limits)


def rank_memory(communicator: Communicator) -> int:
    """The bytes that every rank can have. Collective."""
    nodes = communicator.gather_objects(platform.node())
    limit = node_memory() // nodes.count(platform.node())
    address_space = resource.getrlimit(resource.RLIMIT_AS)[0]
    if address_space != resource.RLIM_INFINITY:
        limit = min(limit, address_space)
    return int(communicator.min(limit))


def format_bytes(count: float) -> str:
    for unit, size in (("TB", 1e12), ("GB", 1e9)):
        if count >= size:
            return f"{count / size:.3g} {unit}"
    return f"{count / 1e6:.0f} MB"


def require_memory(communicator: Communicator, needed: float, task: str, remedy: str) -> None:
    """Refuse a task that needs more bytes per rank than there are. Collective."""
    available = rank_memory(communicator)
    if needed > available:
        raise InputError(
            f"{task} needs about {format_bytes(needed)} of memory per rank on {communicator.size} "
            f"rank(s), and {format_bytes(available)} is available. {remedy}"
        )
