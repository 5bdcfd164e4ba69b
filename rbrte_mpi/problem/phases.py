"""Phase functions as their Legendre moments χ_0 = 1, χ_1, ..., affine in the parameters."""

import math
from dataclasses import dataclass
from typing import Any

import numpy as np

from rbrte_mpi.arrays import Floats
from rbrte_mpi.errors import InputError, warn
from rbrte_mpi.problem.expressions import tree as ex
from rbrte_mpi.problem.expressions.evaluation import tabulate
from rbrte_mpi.problem.expressions.tree import ONE, ZERO, Expression, build, multiply, number
from rbrte_mpi.problem.schema import AnglesTable
from rbrte_mpi.problem.scope import Scope

_NEGLIGIBLE = 1e-13
_ROUNDED = 1e-3  # What the rounding of a printed list may do.
_RAYLEIGH = (1, 0, 0.1)


@dataclass(frozen=True)
class Phase:
    """Henyey and Greenstein's if `g` is given."""

    moments: tuple[Expression, ...] = (ONE,)
    g: Expression | None = None

    @property
    def order(self) -> float:
        """Of the last moment that counts."""
        if self.g is None:
            return max(order for order, moment in enumerate(self.moments) if moment != ZERO)
        if not self.g.is_number:
            return math.inf
        return int(math.log(_NEGLIGIBLE, abs(self.g.value))) if self.g.value else 0

    def terms(self, order: int) -> list[tuple[Expression, Floats]]:
        """Pairs of θ and moments up to `order` + 1, whose products add up to χ."""
        orders, g = np.arange(order + 2), self.g
        if g is None:
            moments = [*self.moments, *[ZERO] * len(orders)][: len(orders)]
            varying = [(x, 1.0 * (orders == n)) for n, x in enumerate(moments) if x.names]
            return [(ONE, np.nan_to_num([x.value for x in moments])), *varying]
        if g.is_number:
            return [(ONE, g.value**orders)]
        # Fejér's kernels, with second differences as their θ's. Each is a loss of one sign, also
        # where the quadrature does not keep the harmonics orthogonal, and nothing cancels.
        rest, powers = ex.subtract(ONE, g), [build("**", g, number(n)) for n in orders]
        thetas = [
            multiply(power, rest, rest if n < order else ONE) for n, power in enumerate(powers[:-1])
        ]
        kernels = [np.maximum(n + 1.0 - orders, 0) for n in orders[:-1]]
        return [*zip(thetas, kernels, strict=True), (powers[-1], np.ones(len(orders)))]


def _review_list(moments: Floats, key: str) -> None:
    """`moments` is (points, moments)."""
    divided = moments / (2 * np.arange(moments.shape[1]) + 1)
    remedy = "the factor 2l + 1 left in. Divide moment l by it"
    if np.abs(moments).max() > 1 >= np.abs(divided).max():
        raise InputError(f"{key}: a moment is above 1, so the list seems to have {remedy}")
    if (count := len(np.trim_zeros(np.abs(moments).max(axis=0), "b"))) < 3:
        return
    g = divided[:, 1:2]
    are_powers = np.allclose(divided[:, 2:count][:, :2], (g ** [2, 3])[:, : count - 2], _ROUNDED, 0)
    if count == 3 and (moments[:, :3] == [1, 0, 0.5]).all():
        warn(f"{key}: this is Rayleigh's phase function with {remedy}")
    elif are_powers and (count > 3 or np.ptp(g)):
        warn(f"{key}: this seems to be Henyey and Greenstein's phase function with {remedy}")
    # The mean of cos² is at least the square of the mean of cos.
    elif ((1 + 2 * moments[:, 2]) / 3 < moments[:, 1] ** 2 - _ROUNDED).any():
        warn(f"{key}: no phase function has this χ_1 and χ_2. The list may have {remedy}")


def read_phase(stated: Any, key: str, scope: Scope) -> Phase:
    if not isinstance(stated, dict):
        return Phase(tuple(map(number, _RAYLEIGH))) if stated == "rayleigh" else Phase()
    ((kind, value),) = stated.items()
    key, limit = f"{key}.{kind}", 1 - 1e-12
    if kind == "henyey_greenstein":
        return Phase(g=scope.within(value, key, -limit, limit, "must lie between -1 and 1"))
    if isinstance(value[0], str) or abs(value[0] - 1) > 1e-6:
        raise InputError(f"{key}: the list must start with χ_0 = 1, and then χ_1 = g")
    moments = (ONE, *(scope.number(x, f"{key}[{n}]") for n, x in enumerate(value[1:], 1)))
    _review_list(tabulate(moments, scope.box.names, scope.box.probes(8)), key)
    for n, moment in enumerate(moments):
        scope.require_within(moment, f"{key}[{n}]", -1, 1, "must be from -1 to 1")
    return Phase(moments)


def scattering_order(angles: AnglesTable, needed: float) -> int:
    """The highest order that is kept."""
    limit = angles.polar - 1
    if angles.azimuthal is not None:
        limit = min(limit, angles.azimuthal // 2 - 1)
    if angles.order is not None and angles.order > limit:
        counts = f"angles.polar = {max(angles.polar, angles.order + 2 - angles.order % 2)}"
        if angles.azimuthal is not None:
            counts += f" and angles.azimuthal = {max(angles.azimuthal, 2 * angles.order + 2)}"
        raise InputError(
            f"angles.order: these directions carry at most order {limit}; {angles.order} needs "
            f"{counts}"
        )
    return int(min(needed, limit if angles.order is None else angles.order))
