"""Minimise the misfit between a reduced model's outputs and measurements, within the ranges.

With measurements y_k, the outputs J_k(μ) and scales s_k, the misfits are

    r_k = (J_k(μ) − y_k) / s_k,

and the fit minimises Σ r_k². The scales are the measurements' sigmas if they have any, and the sum
is then χ². The unknowns are *fractions*: the free parameters, mapped onto the unit cube, with a
logarithmic scale for a wide range.

An output such as the dose behind a shield changes by decades over the ranges, and r is then a poor
guide far from the fit. So the starts are chosen, and a descent from afar begins, with the
*compressed* misfits asinh(c J_k / s_k) − asinh(c y_k / s_k). The asinh is a logarithm for large
arguments, but is defined for zero and negative ones too.
"""

from typing import Any, NamedTuple

import numpy as np
import scipy.optimize

from rbrte_mpi.arrays import Floats
from rbrte_mpi.errors import InputError
from rbrte_mpi.parallel.partition import batches
from rbrte_mpi.reduction.online.evaluation import Evaluation
from rbrte_mpi.storage.model_file import ModelRecord
from rbrte_mpi.tables.measurements import Measurements
from rbrte_mpi.tables.points import named_values

# A descent is not tried from misfits or slopes above this, as their powers would overflow in it.
HOPELESS_MISFIT = 1e50

# The c above. An output is compared by its logarithm down to 1/c of its scale.
_COMPRESSION = 100

# Without sigmas, measurements within this factor of each other count as being of one magnitude.
_ONE_MAGNITUDE = 100

# The points of the box from which the starts are chosen. More would find narrower valleys.
_SCAN_POINTS = 1024

# The compressed descent need only come near the minimum. The plain one goes on to round-off, so
# that two descents to one minimum are not taken for two fits.
_COMPRESSED_TOLERANCE = 1e-4
_FINAL_TOLERANCE = 1e-14
_MOST_EVALUATIONS = 300  # Ends a descent that creeps along a flat valley.


class Minimum(NamedTuple):
    """Where a descent has ended."""

    sum_of_squares: float  # Infinite if the descent could not be made.
    fractions: Floats  # (free parameters,)


class Fit:
    """The misfits as a function of the fractions, and descents on them. Nothing is collective.

    `fixed` maps known parameters to their values, or is None. A range of no width is fixed too.
    """

    def __init__(self, record: ModelRecord, measurements: Measurements, fixed: Any) -> None:
        self.box = record.box
        self.measurements = measurements
        self._reduced = record.reduced
        self.has_sigmas = measurements.sigmas is not None
        self.scales = _scales_of(measurements)
        # For each measurement, its column among the model's outputs.
        self.columns = [self._reduced.output_names.index(name) for name in measurements.outputs]

        known = {} if fixed is None else named_values(fixed, self.box)
        centre_with_known = self.box.named(self.box.centre) | known
        self._fixed_point = np.array(list(centre_with_known.values()))
        self.box.warn_outside(self._fixed_point[None])
        is_unknown = np.array([name not in known for name in self.box.names], dtype=bool)
        self.is_free = is_unknown & (self.box.width > 0)
        if not self.is_free.any():
            raise InputError(
                "every parameter is fixed or has a range of zero width, so there is nothing to fit"
            )

    def points(self, fractions: Floats) -> Floats:
        """All parameters' values, (n, d), for fractions (n, free), or (free,) for one point."""
        count = len(np.atleast_2d(fractions))
        all_fractions = np.zeros((count, len(self.box)))
        all_fractions[:, self.is_free] = fractions
        points = self.box.from_unit(all_fractions, logarithmic=True)
        return np.where(self.is_free, points, self._fixed_point)

    def evaluate(self, fractions: Floats) -> Evaluation:
        return Evaluation(self._reduced, self.points(fractions))

    def misfits(self, fractions: Floats, compressed: bool = False) -> Floats:
        """The misfits at each point, (n, measurements)."""
        outputs = self._scaled_outputs(self.evaluate(fractions))
        values = self.measurements.values
        if compressed:
            compressed_values = np.arcsinh(_COMPRESSION * values / self.scales)
            return np.arcsinh(_COMPRESSION * outputs) - compressed_values
        return outputs - values / self.scales

    def jacobian(self, fractions: Floats, compressed: bool = False) -> Floats:
        """The misfits' derivatives by the fractions at one point, (measurements, free)."""
        evaluation = self.evaluate(fractions)
        point = self.points(fractions)[0]
        slopes = evaluation.gradients[0, self.columns] * self.box.unit_derivative(point)
        slopes /= self.scales[:, None]
        if compressed:
            # The derivative of asinh(c x) is c / √(1 + (c x)²).
            outputs = self._scaled_outputs(evaluation).T
            slopes *= _COMPRESSION / np.hypot(1, _COMPRESSION * outputs)
        # A slope may be missing, as that of √a at 0, and the optimiser needs finite numbers.
        return np.nan_to_num(slopes, posinf=0, neginf=0)[:, self.is_free]

    def _scaled_outputs(self, evaluation: Evaluation) -> Floats:
        return evaluation.outputs[:, self.columns] / self.scales

    def starts(self, count: int) -> Floats:
        """Fractions to descend from, (count, free).

        Half are the best points of a scan. These tend to lie in one valley, so the other half is
        spread over the box, to find any other fit.
        """
        scanned_points = self.box.sobol(max(_SCAN_POINTS, 2 * count))
        # Reversed, as `sobol` puts its points on the logarithmic scale, that of the fit, last.
        scan = self.box.to_unit(scanned_points)[::-1, self.is_free].clip(0, 1)
        sums_of_squares = []
        for batch in batches(len(scan), self._reduced.batch_size):
            misfits = self.misfits(scan[batch], compressed=True)
            sums_of_squares.append((misfits**2).sum(axis=1))
        best_first = np.argsort(np.concatenate(sums_of_squares), kind="stable")

        spread_count = count // 2
        best_count = count - spread_count
        return np.vstack([scan[best_first[:best_count]], scan[:spread_count]])

    def descend(self, start: Floats) -> Minimum:
        """The local minimum of Σ r² that is reached from these fractions."""
        # A compressed misfit of 1 is an output that is off by a factor of about e.
        is_far = np.abs(self.misfits(start, compressed=True)).max() > 1
        if is_far:
            nearer = self._minimise(start, _COMPRESSED_TOLERANCE, compressed=True)
            if nearer.sum_of_squares == np.inf:
                return nearer
            start = nearer.fractions
        return self._minimise(start, _FINAL_TOLERANCE, compressed=False)

    def _minimise(self, start: Floats, tolerance: float, compressed: bool) -> Minimum:
        """One run of SciPy's trust-region least squares, within the unit cube."""
        at_start = np.append(self.misfits(start, compressed), self.jacobian(start, compressed))
        can_descend = np.abs(at_start).max() < HOPELESS_MISFIT  # False for NaN too.
        if not can_descend:
            return Minimum(np.inf, start)
        result = scipy.optimize.least_squares(
            lambda fractions: self.misfits(fractions, compressed)[0],
            start,
            jac=lambda fractions: self.jacobian(fractions, compressed),
            bounds=(0, 1),
            ftol=tolerance,
            xtol=tolerance,
            gtol=None,  # That test is absolute, and would end a fit of weak signals at once.
            max_nfev=_MOST_EVALUATIONS,
        )
        return Minimum(2 * float(result.cost), result.x)  # SciPy's cost is half the sum.


def _scales_of(measurements: Measurements) -> Floats:
    """The s_k: the sigmas, if there are any.

    Otherwise values of one magnitude share the largest as their scale, as if one instrument had
    read them. Values that are decades apart each have their own, or the small ones would not count.
    """
    if measurements.sigmas is not None:
        return measurements.sigmas
    magnitudes = np.abs(measurements.values)
    largest = magnitudes.max()
    smallest_nonzero = magnitudes[magnitudes > 0].min(initial=np.inf)
    if largest > _ONE_MAGNITUDE * smallest_nonzero:
        return np.where(magnitudes > 0, magnitudes, largest)
    return np.full(len(magnitudes), largest or 1)
