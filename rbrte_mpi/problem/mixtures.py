"""A region's materials from libraries, each with its amount and at the region's temperature."""

from collections.abc import Mapping
from typing import NamedTuple
from weakref import WeakKeyDictionary

import numpy as np

from rbrte_mpi.arrays import Floats
from rbrte_mpi.errors import InputError, warn
from rbrte_mpi.problem.expressions import tree as ex
from rbrte_mpi.problem.expressions.tree import ONE, ZERO, Expression, build, multiply, number
from rbrte_mpi.problem.libraries.library import UNKNOWN_TEMPERATURE, CrossSections, Entry
from rbrte_mpi.problem.materials import Material
from rbrte_mpi.problem.schema import RegionTable
from rbrte_mpi.problem.scope import Scope
from rbrte_mpi.problem.typed_data import Coefficient

# In kelvin. Libraries name room temperature 290, 293, 294 or 300, all of which are near it. A
# temperature may also lie that far beyond a material's data, and then takes the nearest.
_ROOM_TEMPERATURE = 293.6
_NEAR_TEMPERATURE = 10
# OpenMC names temperatures in whole kelvins, so one within this of a name means that name.
_SAME_TEMPERATURE = 1
# Fission without a spectrum may be left out if it yields at most this many neutrons for each
# absorption. The flux then lacks about that share of itself.
_TRACE_OF_FISSION = 1e-4

# Many regions may hold one material, whose tables are large. Each order's are built only once.
_MATERIALS: WeakKeyDictionary[CrossSections, dict[int, Material]] = WeakKeyDictionary()


class Ingredient(NamedTuple):
    """A library's material at one of its temperatures."""

    name: str
    amount: Expression  # Its factor times the temperature's weight, without the region's density.
    cross_sections: CrossSections

    def material(self, order: int) -> Material:
        """Its tables for a problem that keeps the moments up to `order`."""
        tables = self.cross_sections
        by_order = _MATERIALS.setdefault(tables, {})
        if order not in by_order:
            by_order[order] = Material(
                tables.net_absorption,
                tables.moments(order + 2),
                tables.production,
                tables.absorption,
            )
        return by_order[order]


class Mixture:
    """What the keys `material` and `temperature` of one region say."""

    def __init__(
        self, table: RegionTable, key: str, scope: Scope, library: Mapping[str, Entry]
    ) -> None:
        self._table = table
        self._key = key
        self._scope = scope
        self.ingredients: list[Ingredient] = []
        self.coefficients: list[Coefficient] = []
        if table.material is None:
            if table.temperature is not None:
                raise InputError(f"{key}.temperature: is for a region with a material")
        elif isinstance(table.material, str):
            self._add(table.material, None, library)
        else:
            for name, stated_factor in table.material.items():
                self._add(name, stated_factor, library)

    def _add(self, name: str, stated_factor: str | None, library: Mapping[str, Entry]) -> None:
        key = f"{self._key}.material"
        if name not in library:
            raise InputError(f"{key}: '{name}' needs the key library at the top of the file")
        if stated_factor is not None:
            factor = self._scope.field(stated_factor, f"{key}.{name}")
        elif library[name].is_nuclide:
            raise InputError(
                f"{key}: '{name}' is a nuclide, whose data are in barns. Give its atoms per "
                f"barn and cm, as in material = {{ {name} = 0.02 }}"
            )
        else:
            factor = ONE
        self.coefficients.append(Coefficient(f"{key}.{name}", factor))

        by_kelvin = library[name].temperatures
        weights = self._temperature_weights(name, np.array(list(by_kelvin)))
        for weight, cross_sections in zip(weights, by_kelvin.values(), strict=True):
            if weight != ZERO:
                self.ingredients.append(Ingredient(name, multiply(factor, weight), cross_sections))

    def _temperature_weights(self, name: str, known: Floats) -> list[Expression]:
        """The weight of each of the rising temperatures at which a material has data."""
        key = f"{self._key}.temperature"
        stated = self._table.temperature
        listed = ", ".join(f"{kelvin:g} K" for kelvin in known)
        if stated is None:
            distances = np.abs(known - _ROOM_TEMPERATURE)
            if len(known) > 1 and distances.min() > _NEAR_TEMPERATURE:
                raise InputError(f"{key}: this key is required, as '{name}' has data at {listed}")
            return _only_the_nearest(distances)
        if (known == UNKNOWN_TEMPERATURE).all() and stated != UNKNOWN_TEMPERATURE:
            raise InputError(f"{key}: the library of '{name}' names no temperature")

        lowest = known[0] - _NEAR_TEMPERATURE
        highest = known[-1] + _NEAR_TEMPERATURE
        rule = f"'{name}' has data at {listed} only"
        kelvin = self._scope.within(stated, key, lowest, highest, rule)
        if len(known) == 1:
            return [ONE]
        if kelvin.is_number:
            distances = np.abs(known - kelvin.value)
            if distances.min() <= _SAME_TEMPERATURE:
                return _only_the_nearest(distances)
        return [_hat_function(kelvin, known, index) for index in range(len(known))]

    def yields_for_own_chi(self) -> list[Expression]:
        """In each group, the ν σ_f that has no spectrum in its library and takes the region's.

        If the region has no `chi` either, a trace of such fission is left out with a warning, and
        more than a trace is refused.
        """
        yields = [ZERO] * self._scope.groups
        for name, amount, cross_sections in self.ingredients:
            nu_fission = cross_sections.fission.without_spectrum
            if not nu_fission.any() or amount == ZERO:
                continue
            if self._table.chi is not None:
                for group in np.flatnonzero(nu_fission):
                    share = multiply(amount, number(nu_fission[group]))
                    yields[group] = ex.add(yields[group], share)
                continue
            fault = (
                f"{self._key}.material: '{name}' has fission (ν σ_f up to {nu_fission.max():.3g}), "
                "but its library has no spectrum χ for it"
            )
            if (nu_fission > _TRACE_OF_FISSION * cross_sections.absorption.clip(0)).any():
                raise InputError(f"{fault}. State one, as {self._key}.chi")
            warn(f"{fault}. So this trace is left out; to keep it, state {self._key}.chi")
        return yields


def _only_the_nearest(distances: Floats) -> list[Expression]:
    weights = [ZERO] * len(distances)
    weights[distances.argmin()] = ONE
    return weights


def _hat_function(kelvin: Expression, known: Floats, index: int) -> Expression:
    """The weight of `known[index]` in linear interpolation.

    It is 1 there, and falls to 0 at the temperatures on either side. The first and the last stay
    at 1 beyond the data, so nothing is extrapolated.
    """
    ramps = []
    for neighbour in (index - 1, index + 1):
        if 0 <= neighbour < len(known):
            slope = number(1 / (known[index] - known[neighbour]))
            ramps.append(multiply(slope, ex.subtract(kelvin, number(known[neighbour]))))
    return build("max", ZERO, build("min", ONE, *ramps))
