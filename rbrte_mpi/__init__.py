"""A parallel radiative transfer solver, and certified reduced basis models trained on it.

What `__all__` lists is the public API; everything else is private. Names are imported on first
use, so that predicting never loads MPI, PETSc or the sweep. A new public name goes in three places
below: the imports for type checkers, `__all__` and `_MODULES`.
"""

from importlib import import_module
from typing import TYPE_CHECKING, Any

from rbrte_mpi.errors import ConvergenceError, InputError, RbrteError, RbrteWarning

if TYPE_CHECKING:
    from rbrte_mpi.api.model import Model, load_model
    from rbrte_mpi.api.plotting import plot
    from rbrte_mpi.api.prediction import Prediction
    from rbrte_mpi.api.solution import Solution
    from rbrte_mpi.api.solving import solve
    from rbrte_mpi.api.training import train
    from rbrte_mpi.problem.loading import load_problem
    from rbrte_mpi.problem.problem import Problem
    from rbrte_mpi.studies.calibration import calibrate
    from rbrte_mpi.studies.convergence import refine
    from rbrte_mpi.studies.many_solves import solve_many
    from rbrte_mpi.studies.uncertainty import uq
    from rbrte_mpi.studies.validation import validate

__all__ = [
    "ConvergenceError",
    "InputError",
    "Model",
    "Prediction",
    "Problem",
    "RbrteError",
    "RbrteWarning",
    "Solution",
    "__version__",
    "calibrate",
    "load_model",
    "load_problem",
    "plot",
    "refine",
    "solve",
    "solve_many",
    "train",
    "uq",
    "validate",
]

# The module that defines each name that is imported on first use.
_MODULES = {
    "Model": "api.model",
    "Prediction": "api.prediction",
    "Problem": "problem.problem",
    "Solution": "api.solution",
    "calibrate": "studies.calibration",
    "load_model": "api.model",
    "load_problem": "problem.loading",
    "plot": "api.plotting",
    "refine": "studies.convergence",
    "solve": "api.solving",
    "solve_many": "studies.many_solves",
    "train": "api.training",
    "uq": "studies.uncertainty",
    "validate": "studies.validation",
}


def __getattr__(name: str) -> Any:
    """Python calls this for a name that the module does not hold, as in `rbrte_mpi.solve`."""
    if name not in _MODULES:
        raise AttributeError(f"module {__name__!r} has no attribute {name!r}")
    module = import_module(f"{__name__}.{_MODULES[name]}")
    return getattr(module, name)


def __dir__() -> list[str]:
    return __all__
