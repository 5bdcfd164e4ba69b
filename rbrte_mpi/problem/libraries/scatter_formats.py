"""Legendre moments of scattering that is given as a histogram or a table in the cosine μ.

The moments are S_l = ∫ f(μ) P_l(μ) dμ over [-1, 1], where f is the cross section per unit μ. As f
is constant in each bin of a histogram and linear between the points of a table, the integrals have
closed forms in the antiderivatives of P_l. So they are exact at any order.
"""

from enum import StrEnum

import numpy as np

from rbrte_mpi.arrays import Floats

# A table takes the highest that its points allow. Degree 5 is exact for samples of a P5 series,
# while higher ones swing more at the ends.
_SPLINE_DEGREES = (2, 3, 5)


class ScatterFormat(StrEnum):
    """What the numbers of one transfer from group to group are. The names are OpenMC's."""

    LEGENDRE = "legendre"  # The moments S_0, S_1, ..., without the factor 2l + 1.
    HISTOGRAM = "histogram"  # The integrals of f over equal bins of μ, from -1 up.
    TABULAR = "tabular"  # The values of f at equally spaced μ, from -1 to 1.


def _antiderivatives(functions: Floats, of_first: Floats) -> Floats:
    """Integrate each of a family of functions from -1. Functions are rows, and points columns.

    The recurrence (2l + 1) ∫ F_l = F_(l+1) - F_(l-1) holds for the Legendre polynomials, and so
    for their integrals too. It starts at l = 1, so the caller gives ∫ F_0. One row is lost.
    """
    orders = np.arange(1, len(functions) - 1)
    of_the_others = (functions[2:] - functions[:-2]) / (2 * orders[:, None] + 1)
    return np.vstack([of_first, of_the_others])


def _histogram_weights(bins: int, count: int) -> Floats:
    """(count, bins): the mean of each P_l over each bin."""
    edges = np.linspace(-1, 1, bins + 1)
    polynomials = np.polynomial.legendre.legvander(edges, count).T
    integrals = _antiderivatives(polynomials, edges + 1)
    weights = np.diff(integrals, axis=1) / (2 / bins)
    weights[0] = 1  # Free of round-off, which would show as absorption.
    return weights


def _tabular_weights(points: int, count: int) -> Floats:
    """(count, points): the integral of each P_l against each point's hat function.

    By parts, that is the jump in the mean of ∫ P_l from the interval before the point to the one
    after it. Beyond the two ends ∫ P_l is zero for every l but 0, whose row is the trapezoid rule.
    """
    cosines = np.linspace(-1, 1, points)
    spacing = 2 / (points - 1)
    polynomials = np.polynomial.legendre.legvander(cosines, count + 1).T
    integrals = _antiderivatives(polynomials, cosines + 1)
    second_integrals = _antiderivatives(integrals, (cosines + 1) ** 2 / 2)
    means = np.diff(second_integrals, axis=1) / spacing
    weights = np.diff(means, axis=1, prepend=0, append=0)
    weights[0] = spacing
    weights[0, [0, -1]] = spacing / 2
    return weights


def legendre_moments(values: Floats, scatter_format: ScatterFormat, count: int) -> Floats:
    """The first `count` moments, as (count, from, to), of (numbers, from, to) in any format."""
    if scatter_format is ScatterFormat.HISTOGRAM:
        return np.tensordot(_histogram_weights(len(values), count), values, axes=1)
    if scatter_format is ScatterFormat.TABULAR:
        return np.tensordot(_tabular_weights(len(values), count), values, axes=1)
    moments = np.zeros((count, *values.shape[1:]))
    moments[: len(values)] = values[:count]
    return moments


def balanced_table(values: Floats, row_sums: Floats) -> Floats:
    """A (points, from, to) table, cured of the trapezoid rule's error if it shows any.

    Where a table samples a Legendre series, straight lines between the samples overstate a peaked
    f: by 5e-4 for χ_2 = 0.1 at 33 points. That excess would come off the absorption, which may be
    smaller still. `row_sums` is the library's total less its absorption, which shows the truth.

    So if a spline through the samples fits those sums better than the lines do, each transfer is
    scaled to the spline's integral. The median over the groups decides, as (n,2n) lifts a few rows.
    """
    from scipy.interpolate import make_interp_spline  # Slow to import, and rarely needed.

    points = len(values)
    scatters = row_sums > 0
    if points < 3 or not scatters.any():
        return values
    degree = max(degree for degree in _SPLINE_DEGREES if degree < points)
    cardinal_splines = make_interp_spline(np.linspace(-1, 1, points), np.eye(points), degree)
    by_spline = np.tensordot(cardinal_splines.integrate(-1, 1), values, axes=1)
    by_lines = legendre_moments(values, ScatterFormat.TABULAR, 1)[0]

    def misfit(transfers: Floats) -> float:
        return float(np.median(np.abs(transfers.sum(axis=1)[scatters] / row_sums[scatters] - 1)))

    if misfit(by_lines) <= misfit(by_spline):
        return values
    is_scalable = by_spline * by_lines > 0
    return values * np.divide(by_spline, by_lines, out=np.ones_like(by_lines), where=is_scalable)
