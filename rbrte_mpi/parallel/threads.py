"""The environment variables by which users choose the number of BLAS threads.

BLAS reads them once, as NumPy loads it. This module is used before that, so it must not import
NumPy, nor anything that does.
"""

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
    """Keep BLAS from starting an idle thread on every core, unless the user has chosen a number.

    It lasts for the whole process, so it is for the command line alone. Functions of the API use
    `resources.one_blas_thread`.
    """
    if user_chose_threads():
        return
    for variable in THREAD_VARIABLES:
        os.environ[variable] = "1"
