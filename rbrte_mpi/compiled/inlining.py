"""Split a kernel into named steps, at no cost when it runs and at little when it compiles."""

from collections.abc import Callable
from typing import Any

from rbrte_mpi.compiled.cache import helper


def kernel_step(function: Callable[..., Any]) -> Any:
    """Mark a part of a kernel that is compiled by itself, and that LLVM then inlines.

    `inlined` has Numba paste a helper into its caller before it infers types, and Numba is slow on
    the one huge function that results. A step is instead compiled once for each set of argument
    types. Numba counts the value of a constant integer as part of its type, so a size that is a
    constant in the caller is one in the step too, and the loops over it still unroll.

    Only compiled code may call a step: to save time, it gets no entry point for Python.
    """
    dispatcher = helper(function)
    dispatcher.targetoptions.update(
        forceinline=True, no_cpython_wrapper=True, no_cfunc_wrapper=True
    )
    return dispatcher
