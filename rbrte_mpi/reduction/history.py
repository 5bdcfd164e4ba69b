"""The record of a greedy run. With the basis, it is all that resuming needs."""

import math
from dataclasses import dataclass, field

import numpy as np

from rbrte_mpi.arrays import Floats

# Why training stopped, as `stopped_by` gives it, and in words.
REASONS = {
    "spectral_ratio": "the spectral ratio reached its tolerance",
    "max_dimension": "the basis reached training.max_dimension",
    "tolerance": "the error bound reached training.tolerance",
    "training_set": "every training point has been used",
    "dependent_snapshot": "new solutions add nothing but round-off to the basis",
    "non_finite_indicator": "a reduced system is singular, so its indicator is not finite",
    "time_limit": "the time limit was near",
    "signal": "it was asked to stop",
}
EARLY_STOPS = ("time_limit", "signal")


@dataclass
class Step:
    """Step m. The `largest` values are over the training set, with m basis vectors.

    The `training` errors are those of the same model at the next step's parameter.
    """

    parameters: Floats
    spectral_ratio: float
    snapshot_error: float  # An estimate of the error that the full solve left.
    sweeps: int
    seconds: float = math.nan  # Since training began, over all its runs.
    full_solve_seconds: float = math.nan
    largest_indicator: float = math.nan
    largest_residual: float = math.nan
    largest_relative_bound: float = math.nan
    training_error: float = math.nan
    training_residual: float = math.nan


@dataclass
class History:
    steps: list[Step] = field(default_factory=list)
    triangle: Floats = field(default_factory=lambda: np.zeros((0, 0)))  # Snapshots = basis · R.
    skipped: list[list[float]] = field(default_factory=list)  # Points that added nothing.
    eigenvalues: dict[str, tuple[float, float]] = field(default_factory=dict)  # Of the certificate.

    def truncate(self, dimension: int) -> None:
        del self.steps[dimension:]
        self.triangle = self.triangle[:dimension, :dimension]
