"""The memory and the BLAS threads that a rank may use.

A job that outgrows its memory is killed without a message, often late. So tasks estimate their need
beforehand, and compare it with the smallest of the limits that can be found here.
"""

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

_MEBIBYTE = 2**20  # Slurm's unit of memory.


def one_blas_thread() -> AbstractContextManager[Any]:
    """Limit BLAS to one thread within the block, unless the user has chosen a number.

    The ranks fill the cores already, and a pool of threads in each would compete for them.
    """
    if user_chose_threads():
        return nullcontext()
    return _thread_pools(len(sys.modules)).limit(limits=1, user_api="blas")


@lru_cache(maxsize=1)
def _thread_pools(module_count: int) -> Any:
    """The controller of all loaded BLAS libraries.

    Finding them takes a millisecond. An import may load another, so the number of modules serves as
    the key of the cache, and the search is repeated only when that changes.
    """
    from threadpoolctl import ThreadpoolController

    return ThreadpoolController()


def node_memory() -> int:
    """The bytes that the ranks on this node can have between them.

    It is the least of the physical memory, the limits of control groups, and Slurm's allowance.
    """
    limits = [os.sysconf("SC_PHYS_PAGES") * os.sysconf("SC_PAGE_SIZE")]
    with suppress(OSError):  # The system has no control groups.
        limits.extend(_control_group_limits())
    with suppress(KeyError, ValueError):
        mebibytes = int(os.environ["SLURM_MEM_PER_NODE"])
        if mebibytes != 0:  # 0 means the whole node.
            limits.append(mebibytes * _MEBIBYTE)
    return min(limits)


def _control_group_limits() -> Iterator[int]:
    """The memory limits, in bytes, of this process's control groups and of those around them.

    Containers and Slurm set these. Linux lists a process's groups as "number:controllers:path".
    """
    for line in Path("/proc/self/cgroup").read_text().splitlines():
        _, controllers, group = line.split(":", 2)
        if controllers == "memory":  # Version 1 has a tree for each controller.
            file_name = "memory.limit_in_bytes"
        elif controllers == "":  # Version 2 has one tree for all.
            file_name = "memory.max"
        else:
            continue
        for level in (Path(group), *Path(group).parents):
            limit_file = Path(f"/sys/fs/cgroup/{controllers}/{level}/{file_name}")
            with suppress(OSError, ValueError):  # The file is absent, or says "max".
                yield int(limit_file.read_text())


def ranks_on_node(communicator: Communicator) -> int:
    """How many ranks share this one's node, itself included. Collective."""
    own_node = platform.node()
    return communicator.gather_objects(own_node).count(own_node)


def rank_memory(communicator: Communicator) -> int:
    """The bytes that every rank can have. Collective.

    Ranks on one node share its memory equally, and each is also held to its own `ulimit -v`.
    """
    limit = node_memory() // ranks_on_node(communicator)
    address_space, _ = resource.getrlimit(resource.RLIMIT_AS)
    if address_space != resource.RLIM_INFINITY:
        limit = min(limit, address_space)
    return int(communicator.min(limit))


def require_memory(communicator: Communicator, needed: float, task: str, remedy: str) -> None:
    """Refuse a task that needs more bytes on each rank than there are. Collective.

    `task` is the subject of the message, and `remedy` is its closing sentence.
    """
    available = rank_memory(communicator)
    if needed > available:
        raise InputError(
            f"{task} needs about {format_bytes(needed)} of memory per rank on {communicator.size} "
            f"rank(s), and {format_bytes(available)} is available. {remedy}"
        )


def format_bytes(count: float) -> str:
    """A number of bytes in decimal units, such as "1.25 GB" or "40 MB"."""
    if count >= 1e12:
        return f"{count / 1e12:.3g} TB"
    if count >= 1e9:
        return f"{count / 1e9:.3g} GB"
    return f"{count / 1e6:.0f} MB"
