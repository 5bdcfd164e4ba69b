"""Phase functions, as Legendre moments that are affine in functions of the parameters.

A phase function is p(cos θ) = Σ (2l + 1) χ_l P_l(cos θ), with χ_0 = 1. A problem keeps the moments
up to its scattering order L. It also needs χ_(L+1), which δ-M takes as the share that is not
deflected at all. So each phase function gives L + 2 moments, as a sum of fixed vectors that each
have a scalar factor θ(parameters).
"""

import math
from dataclasses import dataclass, field
from typing import Any

import numpy as np

from rbrte_mpi.arrays import Floats
from rbrte_mpi.errors import InputError, warn
from rbrte_mpi.problem.expressions import tree as ex
from rbrte_mpi.problem.expressions.evaluation import tabulate
from rbrte_mpi.problem.expressions.tree import ONE, Expression, build, multiply, number
from rbrte_mpi.problem.limits import digits_to_tell_apart, is_within
from rbrte_mpi.problem.schema import AnglesTable
from rbrte_mpi.problem.scope import Scope

# A moment g^l below this is dropped. It is a tenth of the solver's default tolerance.
_NEGLIGIBLE = 1e-13

# What the rounding of a list that was printed with three or four digits may do to a moment.
_PRINTED_ROUNDING = 1e-3

# What single precision may do to one: about eight of its steps at 1.
_SINGLE_ROUNDING = 1e-6

# Rayleigh's p = ¾ (1 + cos² θ) is P_0 + ½ P_2, so χ_2 = ½ / 5.
_RAYLEIGH = (1.0, 0.0, 0.1)
_RAYLEIGH_WITH_FACTORS = (1.0, 0.0, 0.5)

# The count for `ParameterBox.probes`, in looking for a slip in a list. A slip shows everywhere.
_PROBES = 8

_FACTOR_LEFT_IN = "the factor 2l + 1 left in. Divide moment l by it"


@dataclass(frozen=True, eq=False)
class ListedPhase:
    """A phase function whose moments are listed. Those beyond the list are zero.

    Plain numbers stay in an array, as an atmosphere may have tens of thousands of them.
    """

    constant: Floats  # (moments,): χ_l, or 0 where it depends on the parameters.
    varying: dict[int, Expression] = field(default_factory=dict)  # Those others, by l.

    @property
    def order(self) -> float:
        """The order of the last moment that is not zero."""
        last_constant = int(np.flatnonzero(self.constant)[-1])
        return max([last_constant, *self.varying])

    def terms(self, order: int) -> list[tuple[Expression, Floats]]:
        """Pairs of θ and moments, (order + 2,), whose products add up to χ."""
        count = order + 2
        constant = np.zeros(count)
        listed = self.constant[:count]
        constant[: len(listed)] = listed
        terms = [(ONE, constant)]
        for degree, moment in self.varying.items():
            if degree < count:
                unit_vector = np.zeros(count)
                unit_vector[degree] = 1.0
                terms.append((moment, unit_vector))
        return terms


@dataclass(frozen=True)
class HenyeyGreenstein:
    """The phase function with χ_l = g^l.

    At g = 1 all moments are 1, so δ-M takes all scattering within a group as no deflection. At
    g = −1 every particle is sent straight back.
    """

    g: Expression

    @property
    def order(self) -> float:
        """The order of the last moment that is not negligible, or infinity."""
        if not self.g.is_number or abs(self.g.value) == 1:
            return math.inf
        if self.g.value == 0:
            return 0
        return int(math.log(_NEGLIGIBLE, abs(self.g.value)))

    def terms(self, order: int) -> list[tuple[Expression, Floats]]:
        """Pairs of θ and moments, (order + 2,), whose products add up to χ.

        If g varies, the plain choice of one term g^l for each moment would give terms of either
        sign. Instead, χ is summed by parts twice. With L = `order`, and for l ≤ L + 1,

            g^l = Σ_(n < L) g^n (1 − g)² K_n(l) + g^L (1 − g) K_L(l) + g^(L+1),

        where K_n(l) = max(n + 1 − l, 0) are the moments of Fejér's kernel, times n + 1. Each
        kernel's collision term is a loss of one sign, also where the quadrature does not keep the
        harmonics orthogonal. For g ≥ 0 no θ is negative, so nothing cancels.
        """
        degrees = np.arange(order + 2)
        if self.g.is_number:
            return [(ONE, self.g.value**degrees)]

        complement = ex.subtract(ONE, self.g)
        terms = []
        for n in range(order + 1):
            power = build("**", self.g, number(n))
            if n < order:
                theta = multiply(power, complement, complement)
            else:
                theta = multiply(power, complement)
            terms.append((theta, np.maximum(n + 1.0 - degrees, 0)))
        undeflected = build("**", self.g, number(order + 1))
        terms.append((undeflected, np.ones(len(degrees))))
        return terms


Phase = ListedPhase | HenyeyGreenstein


def _without_factors(moments: Floats) -> Floats:
    """Each moment l of a (points, moments) array, divided by 2l + 1."""
    return moments / (2 * np.arange(moments.shape[1]) + 1)


def _refuse_factors_left_in(moments: Floats, key: str) -> None:
    """Raise if a moment is too large, and dividing each by 2l + 1 would mend that.

    Many programs list (2l + 1) χ_l. `moments` is (points, moments).
    """
    too_large = np.argwhere(~is_within(moments, -1, 1))
    if len(too_large) and np.abs(_without_factors(moments)).max() <= 1:
        row, degree = too_large[0]
        moment = moments[row, degree]
        digits = digits_to_tell_apart(moment, -1, 1)
        raise InputError(
            f"{key}[{degree}]: must be from -1 to 1, but is {moment:.{digits}g}, so the list seems "
            f"to have {_FACTOR_LEFT_IN}"
        )


def _warn_of_factors_left_in(moments: Floats, key: str) -> None:
    """Warn of a list that seems to hold (2l + 1) χ_l, although no entry is above 1.

    `moments` is (points, moments).
    """
    count = len(np.trim_zeros(np.abs(moments).max(axis=0), "b"))
    if count < 3:
        return
    if count == 3 and (moments[:, :3] == _RAYLEIGH_WITH_FACTORS).all():
        warn(f"{key}: this is Rayleigh's phase function with {_FACTOR_LEFT_IN}")
        return

    divided = _without_factors(moments)
    g = divided[:, [1]]
    degrees = np.arange(2, min(count, 4))
    are_powers = np.allclose(divided[:, degrees], g**degrees, rtol=_PRINTED_ROUNDING, atol=0)
    # That one moment is g² at one value of g may be chance.
    is_beyond_chance = count > 3 or np.ptp(g) > 0
    if are_powers and is_beyond_chance:
        warn(
            f"{key}: this seems to be Henyey and Greenstein's phase function with {_FACTOR_LEFT_IN}"
        )
        return

    # The mean of cos² is at least the square of the mean of cos, and cos² = (1 + 2 P_2) / 3.
    mean_cosine = moments[:, 1]
    mean_square = (1 + 2 * moments[:, 2]) / 3
    if (mean_square < mean_cosine**2 - _PRINTED_ROUNDING).any():
        warn(f"{key}: no phase function has this χ_1 and χ_2. The list may have {_FACTOR_LEFT_IN}")


def _parsed_list(stated: list[float | str], key: str, scope: Scope) -> ListedPhase:
    """The moments as they are stated, neither scaled nor checked."""
    constant = np.zeros(len(stated))
    varying = {}
    for degree, value in enumerate(stated):
        if not isinstance(value, str):
            constant[degree] = value
            continue
        moment = scope.number(value, f"{key}[{degree}]")
        if moment.is_number:
            constant[degree] = moment.value
        else:
            varying[degree] = moment
    return ListedPhase(constant + 0.0, varying)  # Adding 0 turns -0.0 into 0.0.


def _normalised(phase: ListedPhase) -> ListedPhase:
    """The list with χ_0 = 1 exactly, and without round-off beyond ±1.

    A Mie code that integrates numerically gives a χ_0 such as 1.00002, and that factor is in all
    its moments. A χ_0 that is 1 to single precision tells nothing about the others, which stay.
    """
    constant = phase.constant.copy()
    varying = phase.varying
    scale = constant[0]
    if abs(scale - 1) > _SINGLE_ROUNDING:
        constant /= scale
        varying = {
            degree: multiply(number(1 / scale), moment) for degree, moment in varying.items()
        }
    constant[0] = 1.0
    is_rounded = np.abs(constant) <= 1 + _SINGLE_ROUNDING
    return ListedPhase(np.where(is_rounded, constant.clip(-1, 1), constant), varying)


def _read_list(stated: list[float | str], key: str, scope: Scope) -> ListedPhase:
    """The phase function of a `legendre` list, scaled to χ_0 = 1 and checked."""
    phase = _parsed_list(stated, key, scope)
    if not is_within(phase.constant[0], 1 - _PRINTED_ROUNDING, 1 + _PRINTED_ROUNDING):
        raise InputError(
            f"{key}: the list must start with χ_0 = 1 (to within {_PRINTED_ROUNDING:g}), and then "
            f"χ_1 = g, but starts with {stated[0]}"
        )
    phase = _normalised(phase)

    moments = phase.constant[None]
    if phase.varying:
        points = scope.box.probes(_PROBES)
        moments = np.tile(phase.constant, (len(points), 1))
        expressions = list(phase.varying.values())
        moments[:, list(phase.varying)] = tabulate(expressions, scope.box.names, points)
    _refuse_factors_left_in(moments, key)
    _warn_of_factors_left_in(moments, key)

    # The constants were compared all at once. Only those at fault need a message.
    too_large = np.flatnonzero(np.abs(phase.constant) > 1).tolist()
    to_check = {degree: number(phase.constant[degree]) for degree in too_large} | phase.varying
    for degree in sorted(to_check):
        scope.require_within(to_check[degree], f"{key}[{degree}]", -1, 1, "must be from -1 to 1")
    return phase


def read_phase(stated: Any, key: str, scope: Scope) -> Phase:
    """The phase function of a region's key `phase`, in any form that the schema lets through."""
    if stated == "rayleigh":
        return ListedPhase(np.array(_RAYLEIGH))
    if not isinstance(stated, dict):
        return ListedPhase(np.ones(1))  # It is isotropic, by name or by default.
    if "legendre" in stated:
        return _read_list(stated["legendre"], f"{key}.legendre", scope)
    key = f"{key}.henyey_greenstein"
    g = scope.within(stated["henyey_greenstein"], key, -1, 1, "must lie between -1 and 1")
    return HenyeyGreenstein(g)


def highest_order(angles: AnglesTable) -> int:
    """The highest order at which the directions integrate the product of two harmonics.

    That product has twice the order as its degree. N Gauss points are exact up to the degree
    2N − 1, and `AnglesTable.azimuths_per_order` tells the same of the azimuths.
    """
    highest = angles.polar_count - 1
    if angles.azimuthal is not None:
        highest = min(highest, angles.azimuthal // angles.azimuths_per_order - 1)
    return highest


def scattering_order(angles: AnglesTable, needed: float) -> int:
    """The highest order that is kept: what the phase functions need, up to `angles.order`.

    Without that key it is up to the highest that the directions carry.
    """
    highest = highest_order(angles)
    if angles.order is None:
        return int(min(needed, highest))
    if angles.order > highest:
        raise InputError(
            f"angles.order: these directions carry at most order {highest}; {angles.order} needs "
            f"{_counts_for_order(angles, angles.order)}"
        )
    return int(min(needed, angles.order))


def _counts_for_order(angles: AnglesTable, order: int) -> str:
    """The settings of [angles] that carry an order, as advice."""
    even_above_order = order + 2 - order % 2  # An odd count would have a direction with cosine 0.
    counts = f"angles.polar = {max(angles.polar_count, even_above_order)}"
    if angles.azimuthal is not None:
        needed = angles.azimuths_per_order * (order + 1)
        counts += f" and angles.azimuthal = {max(angles.azimuthal, needed)}"
    return counts
