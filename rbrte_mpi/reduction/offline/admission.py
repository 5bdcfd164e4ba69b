"""Decide which of a round's snapshots add more to their bases than the solver's own error.

They have been factorised together, and are judged in their order. Every method is collective: ranks
on unlike processors may round differently, so each decision goes through a reduction.
"""

import math
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
import scipy.linalg

from rbrte_mpi.arrays import EPSILON, Floats
from rbrte_mpi.parallel.communicator import Communicator
from rbrte_mpi.reduction.history import History, Step
from rbrte_mpi.reduction.offline.builder import ModelBuilder
from rbrte_mpi.reduction.online.evaluation import Evaluation
from rbrte_mpi.reduction.online.reduced_model import ReducedModel
from rbrte_mpi.reduction.protocol import Snapshot

# A snapshot is new if its part outside the basis is this many times what solver errors could put
# there. Those errors are only estimates: a smaller factor lets noise in, a larger one stops early.
_NOISE_FACTOR = 4
# A snapshot brings the model's residual at its point down to about its own. That is worth a basis
# vector if it gains this factor, which is a little over a digit.
_WORTHWHILE_GAIN = 16
# Even an exact solve leaves a vector that is rounded.
_LEAST_SOLVER_ERROR = 2 * EPSILON


def spectral_ratio(triangle: Floats, norm: str) -> float:
    """The paper's measure of what the last snapshot added: σ_min / ‖σ‖.

    σ are the singular values of the snapshots, and so of the `triangle` R of their QR
    factorisation. ‖σ‖ is their sum for the "nuclear" norm, and else their 2-norm.
    """
    singular_values = scipy.linalg.svdvals(triangle)
    total = singular_values.sum() if norm == "nuclear" else scipy.linalg.norm(singular_values)
    return float(singular_values[-1] / total)


class Standard(NamedTuple):
    """What a primal snapshot must meet."""

    # The spectral ratio must stay above this, once the round has added a snapshot. Only a round's
    # worst point can show that the goal is reached. A later one is left out, and may come again.
    least_ratio: float = -math.inf
    # One that is not new will do if it lowers the residual, as an adjoint one does. That is not so
    # for Galerkin, whose matrix a dependent snapshot would make singular.
    is_for_outputs: bool = False
    # A pilot has judged them. So all are admitted, but that Galerkin's primal ones end before the
    # first that is not new. Those that follow it were picked later, and are no better.
    is_planned: bool = False


class Admission:
    """Judges the snapshots on offer in a builder. `model` is that of the accepted ones, if any."""

    def __init__(
        self,
        communicator: Communicator,
        builder: ModelBuilder,
        model: ReducedModel | None,
        history: History,
        standard: Standard,
    ) -> None:
        self._communicator = communicator
        self._builder = builder
        self._model = model
        self._history = history
        self._standard = standard

    def primal_steps(self, snapshots: Sequence[Snapshot], spectral_norm: str) -> dict[int, Step]:
        """The primal snapshots that are admitted, by their numbers in the basis."""
        primal = self._builder.primal
        steps: dict[int, Step] = {}
        errors = [step.snapshot_error for step in self._history.steps]
        for number, snapshot in enumerate(snapshots, start=len(primal)):
            triangle = primal.triangle_of([*range(len(primal)), *steps, number])
            length = float(scipy.linalg.norm(triangle[:, -1]))
            error = max(snapshot.solved.error, _LEAST_SOLVER_ERROR) * length
            if not self._is_useful(number, snapshot, triangle, [*errors, error]):
                if self._standard.is_planned:
                    break
                continue
            ratio = self._communicator.max(spectral_ratio(triangle, spectral_norm))
            if steps and ratio <= self._standard.least_ratio:
                continue
            steps[number] = Step(snapshot.request.point, ratio, error, snapshot.solved.sweeps)
            errors.append(error)
        return steps

    def _is_useful(
        self, number: int, snapshot: Snapshot, triangle: Floats, errors: list[float]
    ) -> bool:
        if self._standard.is_planned and not self._builder.is_galerkin:
            return True
        if self._is_new(triangle, errors):
            return True
        if not self._standard.is_for_outputs or self._builder.is_galerkin or self._model is None:
            return False
        model_residual = Evaluation(self._model, snapshot.request.point[None]).residual_bounds[0]
        return self._gains(model_residual, self._builder.primal.residuals[number])

    def _is_new(self, triangle: Floats, errors: list[float]) -> bool:
        """Whether the last snapshot is further from the others than their `errors` can explain.

        The last column of R splits it into Σ λ_i f_i and a remainder orthogonal to the earlier
        snapshots f_i. If the exact solutions were dependent, the remainder would be at most the
        snapshot's own error plus Σ |λ_i| times that of f_i.
        """
        remainder = triangle[-1, -1]
        weights = scipy.linalg.solve_triangular(triangle[:-1, :-1], triangle[:-1, -1])
        noise = errors[-1] + np.abs(weights) @ errors[:-1]
        return bool(self._communicator.min(remainder > _NOISE_FACTOR * noise))

    def _gains(self, model_residual: float, snapshot_residual: float) -> bool:
        """The test is negated so that a model whose residual is NaN gains."""
        return not self._communicator.max(model_residual <= _WORTHWHILE_GAIN * snapshot_residual)

    def adjoint_numbers(self, snapshots: Sequence[Snapshot]) -> list[int]:
        """The adjoint snapshots that lower the adjoint residual at their points.

        They need not be new. The bound on the residual includes Σ |λ_i| times each snapshot's own,
        so a snapshot that lies in the span still helps if only huge weights λ would reach it.
        """
        adjoint = self._builder.adjoint
        return [
            number
            for number, snapshot in enumerate(snapshots, start=len(adjoint))
            if self._standard.is_planned
            or self._gains(self._adjoint_residual(snapshot), adjoint.residuals[number])
        ]

    def _adjoint_residual(self, snapshot: Snapshot) -> float:
        """‖ℓ − Aᵀz̃‖ of the model. An output that is not corrected has z̃ = 0, and so ‖ℓ‖."""
        point, output = snapshot.request
        corrected = self._history.corrected
        if self._model is not None and output in corrected:
            residuals = Evaluation(self._model, point[None]).adjoint_residual_bounds
            return residuals[0, corrected.index(output)]
        thetas = self._builder.thetas(snapshot.request)
        return scipy.linalg.norm(self._builder.adjoint.load_parts(thetas.load).sum(axis=0))
