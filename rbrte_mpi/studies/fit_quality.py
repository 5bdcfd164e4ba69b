"""How well the measurements determine a fit: its standard errors, and notes on what to distrust.

The standard errors are those of the linearised fit. With the Jacobian G of the misfits, and their
variance v, the fractions have the covariance v (GᵀG)⁻¹. With sigmas v is 1. Without them it is
estimated from the fit, as Σ r² / (measurements − free parameters). `fitting.py` defines the terms.
"""

import itertools
from collections.abc import Sequence
from typing import Any

import numpy as np
import scipy.stats

from rbrte_mpi.api.accuracy_diagnostics import discretization_errors
from rbrte_mpi.api.model import Model
from rbrte_mpi.api.model_diagnostics import advice_for_unresolved
from rbrte_mpi.arrays import Floats
from rbrte_mpi.reduction.stop_reason import StopReason
from rbrte_mpi.reduction.tolerance_report import UNRESOLVED
from rbrte_mpi.studies.fitting import Fit, Minimum

# A *blind* direction is one along which the parameters can move without changing any output.
# A singular value this far below the largest is put down to the reduced model's own error.
_BLIND_SINGULAR_VALUE = 1e-6
_BLIND_COMPONENT = 1e-3  # A parameter with more than this of a blind direction is undetermined.
_ROUND_OFF_ROW = 1e-12  # A row of the Jacobian this far below the largest is no signal at all.

# Another minimum is another fit if it lies so many standard errors away, and this much further in
# fractions, so that two descents to one exact fit do not count as two.
_RIVAL_STANDARD_ERRORS = 3
_RIVAL_DISTANCE = 1e-3
_ROUND_OFF_SQUARES = 1e-14  # Sums of squares that differ by less are equal.

_AT_RANGE_END = 1e-6  # In fractions. The optimiser stays strictly inside its bounds.
# Shifts of a fit by the discretisation, in fractions, that are too small to tell of.
_NOTABLE_SHIFT = 0.01
_ROUND_OFF_SHIFT = 1e-6
_POOR_FIT_CHANCE = 1e-3  # Of a χ² at least as large, and so of a false alarm.
_NEGLIGIBLE_SHARE_OF_SIGMA = (
    0.1  # A model's error below this does not matter, even at a value of 0.
)


class FitQuality:
    """The best of a fit's `minima`, which are in order of their sums of squares, and its faults."""

    def __init__(self, model: Model, fit: Fit, minima: list[Minimum]) -> None:
        """Linearise the fit at its best minimum, and evaluate the model and its errors there.

        The same sensitivity gives the standard errors from the data's noise, and the shifts from
        the discretisation's error.
        """
        self._model = model
        self._fit = fit
        self._best = minima[0]
        fractions = self._best.fractions
        self.sum_of_squares = self._best.sum_of_squares
        self.point = fit.points(fractions)[0]
        self._free_names = np.array(fit.box.names)[fit.is_free]

        self._degrees_of_freedom = len(fit.measurements.values) - len(fractions)
        self._variance = self._misfit_variance()
        sensitivity, is_blind = _sensitivity(fit.jacobian(fractions))
        spreads = self._variance**0.5 * np.linalg.norm(sensitivity, axis=1)
        self._fraction_errors = np.where(is_blind, np.nan, spreads)
        exceeds_range = self._fraction_errors > 1
        self._undetermined = self._free_names[is_blind | exceeds_range].tolist()
        self._rivals = [minimum for minimum in minima if self._is_rival(minimum)]

        evaluation = fit.evaluate(fractions)
        self.fitted_outputs = evaluation.outputs[0, fit.columns]  # One for each measurement.
        self._model_errors = evaluation.output_bounds_or_estimates[0, fit.columns]
        by_name = discretization_errors(model._record, self.point[None], evaluation.outputs)
        self.discretization_errors = np.array(
            [by_name[name][0] if name in by_name else np.nan for name in fit.measurements.outputs]
        )
        # They are no noise that averages out, so their effects are added with the worst signs.
        shifts = np.abs(sensitivity) @ np.nan_to_num(self.discretization_errors / fit.scales)
        self._fraction_shifts = np.where(is_blind, 0, shifts)
        allowed_errors = UNRESOLVED * np.abs(self.fitted_outputs)
        if fit.has_sigmas:
            allowed_errors = np.maximum(allowed_errors, _NEGLIGIBLE_SHARE_OF_SIGMA * fit.scales)
        self._is_unresolved = self._model_errors > allowed_errors

    @property
    def standard_errors(self) -> Floats:
        """In the parameters' units, (d,): 0 for a fixed one, and NaN where it is not known."""
        fit = self._fit
        errors = np.zeros(len(fit.box))
        errors[fit.is_free] = (
            self._fraction_errors * fit.box.unit_derivative(self.point)[fit.is_free]
        )
        return errors

    @property
    def is_identifiable(self) -> bool:
        """Whether the data single out this fit, and the model resolves the outputs there."""
        return not (self._undetermined or self._rivals or self._is_unresolved.any())

    def notes(self) -> list[str]:
        """A sentence for each reason to distrust the fit."""
        notes = self._notes_on_misfit() + self._notes_on_uniqueness()
        if np.isnan(self._variance):
            notes.append(
                "standard errors need a sigma column, or more measurements than parameters"
            )
        notes += self._notes_on_ranges()
        return notes + self._notes_on_model() + self._notes_on_discretization()

    def _misfit_variance(self) -> float:
        """The v above, or NaN if nothing tells it."""
        if self._fit.has_sigmas:
            return 1.0
        if self._degrees_of_freedom > 0:
            return self.sum_of_squares / self._degrees_of_freedom
        return np.nan

    def _is_rival(self, other: Minimum) -> bool:
        """Whether another minimum fits as well as the best, and lies clearly apart from it."""
        # A step of one standard error raises the sum of squares by the variance.
        allowed_rise = self._variance if self._variance > 0 else 0
        fits_as_well = (
            other.sum_of_squares <= self.sum_of_squares + allowed_rise + _ROUND_OFF_SQUARES
        )
        reach = _RIVAL_DISTANCE + _RIVAL_STANDARD_ERRORS * np.nan_to_num(self._fraction_errors)
        is_apart = (np.abs(other.fractions - self._best.fractions) > reach).any()
        return bool(fits_as_well and is_apart)

    def _notes_on_misfit(self) -> list[str]:
        if not self._fit.has_sigmas:
            return []
        chi_square = self.sum_of_squares
        freedom = self._degrees_of_freedom
        # With no freedom left the fit should be exact, and is judged as if it had one degree.
        if scipy.stats.chi2.sf(chi_square, max(freedom, 1)) < _POOR_FIT_CHANCE:
            return [f"the fit is poor: χ² is {chi_square:.3g} with {freedom} degrees of freedom"]
        return []

    def _notes_on_uniqueness(self) -> list[str]:
        if self._undetermined:
            if len(self._undetermined) > 1:
                task = f"tell {' and '.join(self._undetermined)} apart"
            else:
                task = f"determine {self._undetermined[0]}"
            return [
                f"the data cannot {task}: other values fit as well. Fix those that are known "
                "(--fix), or measure other outputs."
            ]
        if self._rivals:
            other_point = self._fit.points(self._rivals[0].fractions)[0]
            place = self._fit.box.describe(other_point)
            return [f"the data cannot tell this fit from another, at {place}"]
        return []

    def _notes_on_ranges(self) -> list[str]:
        fractions = self._best.fractions
        is_at_end = np.minimum(fractions, 1 - fractions) < _AT_RANGE_END
        return [
            f"{name} is at an end of its range, so the best fit may lie outside it"
            for name in self._free_names[is_at_end]
        ]

    def _notes_on_discretization(self) -> list[str]:
        """Whether the discretisation's error can move the fit by more than its standard errors."""
        fit = self._fit
        # Without sigmas, the standard errors of a fit that is nearly exact say nothing.
        least = _ROUND_OFF_SHIFT if fit.has_sigmas else _NOTABLE_SHIFT
        matters = self._fraction_shifts > np.fmax(self._fraction_errors, least)
        if not matters.any():
            return []
        shifts = self._fraction_shifts * fit.box.unit_derivative(self.point)[fit.is_free]
        moves = zip(self._free_names[matters], shifts[matters], strict=True)
        listed = " and ".join(f"{name} by {shift:.2g}" for name, shift in moves)
        return [
            f"the discretisation's error may move {listed}, which the standard errors leave out. "
            "Train a new model with a smaller accuracy."
        ]

    def _notes_on_model(self) -> list[str]:
        """Whether the reduced model's own error is large beside the values, or their sigmas."""
        names = self._fit.measurements.outputs
        if self._is_unresolved.any():
            unresolved = list(itertools.compress(names, self._is_unresolved))
            return [
                f"the model cannot resolve {_quoted(unresolved)} at the fit, where its error may "
                "be above a tenth of the value, so the fit may be only the model's noise. "
                + advice_for_unresolved(self._model._record, unresolved)
            ]

        is_above_sigma = self._model_errors > self._fit.scales
        if not (self._fit.has_sigmas and is_above_sigma.any()):
            return []
        if StopReason(self._model.stopped_by).is_early:
            advice = "Go on with --resume."
        else:
            advice = "Train on with a lower training.output_tolerance."
        coarse = list(itertools.compress(names, is_above_sigma))
        return [
            f"the model's error in {_quoted(coarse)} may be above its sigma, which the "
            f"standard errors leave out. {advice}"
        ]


def _sensitivity(jacobian: Floats) -> tuple[Floats, Any]:
    """How the fractions move with the misfits, (free, measurements), and a mask of the blind ones.

    The SVD of the Jacobian G, (measurements, free), splits the directions into blind ones and
    visible ones V. A change δr of the misfits moves the fit by V (G V)⁺ δr, so the standard errors
    are √variance times the lengths of that matrix's rows.
    """
    # Give the rows one length first, so that a weak signal does not pass for a blind direction.
    lengths = np.linalg.norm(jacobian, axis=1, keepdims=True)
    divisors = np.where(lengths > _ROUND_OFF_ROW * lengths.max(), lengths, 1)
    _, singular_values, directions = np.linalg.svd(jacobian / divisors)
    rank = np.count_nonzero(singular_values > _BLIND_SINGULAR_VALUE * singular_values[0])
    is_blind = np.linalg.norm(directions[rank:], axis=0) > _BLIND_COMPONENT
    if rank == 0:
        return np.zeros(jacobian.T.shape), is_blind

    visible = directions[:rank].T
    return visible @ np.linalg.pinv(jacobian @ visible, rcond=0), is_blind


def _quoted(names: Sequence[str]) -> str:
    """Each name once, though an output may have been measured several times."""
    return ", ".join(f"'{name}'" for name in dict.fromkeys(names))
