"""The variables by which users choose BLAS threads. Imports no NumPy, which reads them once."""

import os

THREAD_VARIABLES = (
    "OMP_NUM_THREADS",
    "OPENBLAS_NUM_THREADS",
    "MKL_NUM_THREADS",
    "BLIS_NUM_THREADS",
)


def user_chose_threads() -> bool:
    return any(os.environ.get(variable) for variable in THREAD_VARIABLES)


def default_to_one_thread() -> None:
    """For a program that owns its process: BLAS then starts no idle threads on every core."""
    if not user_chose_threads():
        os.environ.update(dict.fromkeys(THREAD_VARIABLES, "1"))
