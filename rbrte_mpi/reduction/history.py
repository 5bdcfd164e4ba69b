"""The record of a greedy run. With the snapshots' unknowns, it is all that resuming needs."""

import math
from dataclasses import dataclass, field

from rbrte_mpi.arrays import Floats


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
class AdjointStep:
    parameters: Floats
    output: int
    snapshot_error: float
    sweeps: int
    dimension: int  # Of the direct basis at that time.
    largest_excess: float = math.nan  # Before it: the largest output margin over its tolerance.


@dataclass
class Check:
    """A full solve that no basis has seen, against which estimates are scaled."""

    parameters: Floats
    outputs: Floats
    errors: Floats  # Of the field, for each dimension that there was.


@dataclass
class History:
    steps: list[Step] = field(default_factory=list)
    skipped: list[list[float]] = field(default_factory=list)  # Points that added nothing.
    eigenvalues: dict[str, tuple[float, float]] = field(default_factory=dict)  # Of the certificate.
    adjoint_steps: list[AdjointStep] = field(default_factory=list)
    corrected: list[int] = field(default_factory=list)  # Outputs.
    served: list[list[float]] = field(default_factory=list)  # Each is an output, and then a point.
    joined: list[list[float]] = field(default_factory=list)  # Fresh points that failed.
    fresh_rounds: int = 0  # That had a failure.
    checks: list[Check] = field(default_factory=list)
