"""What fills each region, as fields that multiply fixed tables over the groups."""

import hashlib
import itertools
from collections.abc import Iterator, Mapping
from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np

from rbrte_mpi.arrays import Floats
from rbrte_mpi.errors import InputError
from rbrte_mpi.problem.expressions import tree as ex
from rbrte_mpi.problem.expressions.tree import ONE, ZERO, Expression, build, multiply, number
from rbrte_mpi.problem.libraries.library import CrossSections, Entry
from rbrte_mpi.problem.phases import read_phase
from rbrte_mpi.problem.schema import RegionTable
from rbrte_mpi.problem.scope import Scope, signed_shape

_USUAL_TEMPERATURE, _NEAR_TEMPERATURE = 293.6, 10


@dataclass(frozen=True, eq=False)
class Material:
    """Cross sections for a unit of some field. Matrices are [from, to]."""

    net_absorption: Floats  # (groups,): the total less all scattering out of the group.
    scattering: Floats  # (order + 2, groups, groups). The last moment is δ-M's forward peak.
    production: Floats  # (groups, groups): by fission.

    @cached_property
    def key(self) -> bytes:
        tables = (self.net_absorption, self.scattering, self.production)
        return hashlib.sha256(b"".join(table.tobytes() for table in tables)).digest()


MaterialSum = tuple[tuple[Expression, Material], ...]  # A sum of materials, each times a θ.


@dataclass(frozen=True)
class Coefficient:
    """A value as it was stated, for checking. A difference may be below zero by round-off of
    `scale`.
    """

    key: str
    expression: Expression
    may_be_negative: bool = False
    scale: Expression = ZERO


def _difference(total: Expression, scattering: Expression) -> Expression:
    """Exactly zero where the two differ only in the last digits of a factor, as 0.3 and 3*0.1."""
    (whole, shape), (part, other_shape) = ex.coefficient(total), ex.coefficient(scattering)
    if shape == other_shape and abs(whole - part) <= 1e-15 * abs(whole):
        return ZERO
    return ex.subtract(total, scattering)


class Region:
    """`inside` is its condition, and `sources` has a field for each group."""

    def __init__(
        self, index: int, table: RegionTable, scope: Scope, library: Mapping[str, Entry]
    ) -> None:
        self._key = key = f"region[{index}]"
        self.name, self._table, self._scope = table.name or key, table, scope
        self.inside = scope.inside(table.boxes, f"{key}.boxes")
        if table.where is not None:
            self.inside = scope.field(table.where, f"{key}.where")
        if not self.inside.is_number and not any(node.is_condition for node in self.inside.walk()):
            raise InputError(f"{key}.where: expected a condition, such as x*x + y*y < 1")
        self.coefficients: list[Coefficient] = []
        self._density = scope.field(table.density or 1, f"{key}.density")
        self.coefficients.append(Coefficient(f"{key}.density", self._density))
        self._phase = read_phase(table.phase, f"{key}.phase", scope)
        self._scattering = self._transfers()
        self._absorption = self._absorptions()
        self._production = self._productions()
        self._mixture = list(self._materials(library))
        self.sources = self._by_group("source", may_be_negative=True)

    def _label(self, kind: str, *groups: int) -> str:
        where = f" in group {' to '.join(str(g + 1) for g in groups)}" * (self._scope.groups > 1)
        return f"{self._key}.{kind}{where.replace(' in ', ' from ') if len(groups) > 1 else where}"

    def _by_group(self, kind: str, may_be_negative: bool = False) -> list[Expression]:
        fields = self._scope.by_group(getattr(self._table, kind), f"{self._key}.{kind}")
        firsts = {field: group for group, field in reversed(list(enumerate(fields)))}
        self.coefficients += [
            Coefficient(self._label(kind, group), field, may_be_negative)
            for field, group in firsts.items()
        ]
        return fields

    def _transfers(self) -> dict[tuple[int, int], Expression]:
        """A value that is not a row scatters within its group."""
        scope, found = self._scope, {}
        for source, row, key in scope.entries(self._table.scattering, f"{self._key}.scattering"):
            entries = (
                scope.entries(row, key) if isinstance(row, list | dict) else [(source, row, key)]
            )
            for target, value, own_key in entries:
                found[source, target] = field = scope.field(value, own_key)
                if not field.value >= 0:
                    self.coefficients.append(
                        Coefficient(self._label("scattering", source, target), field)
                    )
        return {pair: field for pair, field in found.items() if field != ZERO}

    def _absorptions(self) -> list[Expression]:
        if self._table.total is None:
            return self._by_group("absorption")
        rows: list[list[Expression]] = [[] for _ in range(self._scope.groups)]
        for (source, _), field in self._scattering.items():
            rows[source].append(field)
        fields = []
        for group, total in enumerate(
            self._scope.by_group(self._table.total, f"{self._key}.total")
        ):
            fields.append(_difference(total, scattered := ex.add(*rows[group])))
            label = self._label("total minus scattering", group)
            self.coefficients.append(Coefficient(label, fields[-1], scale=scattered))
        return fields

    def _productions(self) -> dict[tuple[int, int], Expression]:
        table, yields = self._table, self._by_group("nu_fission")
        if not any(field != ZERO for field in yields):
            return {}
        if table.chi is None and self._scope.groups > 1:
            raise InputError(f"{self._key}.chi: this key is required with nu_fission")
        chi = [ONE] if table.chi is None else self._by_group("chi")
        if (total := ex.add(*chi)).names <= set(self._scope.box.names):
            self._scope.require_within(total, f"{self._key}.chi", 0.999, 1.001, "must sum to 1")
        pairs = itertools.product(
            *([x for x in enumerate(v) if x[1] != ZERO] for v in (yields, chi))
        )
        return {(source, target): multiply(a, b) for (source, a), (target, b) in pairs}

    def _temperatures(self, name: str, entry: Entry) -> list[tuple[Expression, CrossSections]]:
        """The weight of each: 1 for the nearest, or else linear between the two around."""
        known, key = np.array(list(entry.temperatures)), f"{self._key}.temperature"
        listed, tables = ", ".join(f"{x:g} K" for x in known), list(entry.temperatures.values())
        if (stated := self._table.temperature) is None:
            stated = known[0] if len(known) == 1 else _USUAL_TEMPERATURE
            if np.abs(known - stated).min() > _NEAR_TEMPERATURE:
                raise InputError(f"{key}: this key is required, as '{name}' has data at {listed}")
        elif not known.any():
            raise InputError(f"{key}: the library of '{name}' names no temperature")
        limits = known[0] - _NEAR_TEMPERATURE, known[-1] + _NEAR_TEMPERATURE
        kelvin = self._scope.within(stated, key, *limits, f"'{name}' has data at {listed} only")
        if len(known) == 1 or np.abs(known - kelvin.value).min() <= (
            1 if self._table.temperature else _NEAR_TEMPERATURE
        ):
            return [(ONE, tables[np.abs(known - np.nan_to_num(kelvin.value)).argmin()])]
        weights = []
        for index, own in enumerate(known):
            beside = [x for x in known[max(index - 1, 0) : index + 2] if x != own]
            slopes = (
                multiply(number(1 / (own - x)), ex.subtract(kelvin, number(x))) for x in beside
            )
            weights.append(build("max", ZERO, build("min", ONE, *slopes)))
        return [pair for pair in zip(weights, tables, strict=True) if pair[0] != ZERO]

    def _materials(
        self, library: Mapping[str, Entry]
    ) -> Iterator[tuple[Expression, CrossSections]]:
        stated, key = self._table.material, f"{self._key}.material"
        if stated is None and self._table.temperature is not None:
            raise InputError(f"{self._key}.temperature: is for a region with a material")
        if stated is not None and self._table.phase is not None and not self._scattering:
            raise InputError(f"{self._key}.phase: a library's material brings its own moments")
        for name, value in ({stated: None} if isinstance(stated, str) else stated or {}).items():
            if name not in library:
                raise InputError(f"{key}: '{name}' needs the key library at the top of the file")
            if value is None and library[name].is_nuclide:
                raise InputError(
                    f"{key}: '{name}' is a nuclide, whose data are in barns. Give its atoms per "
                    f"barn and cm, as in material = {{ {name} = 0.02 }}"
                )
            factor = self._scope.field(value or 1, f"{key}.{name}")
            self.coefficients.append(Coefficient(f"{key}.{name}", factor))
            for weight, tables in self._temperatures(name, library[name]):
                yield multiply(factor, weight, self._density), tables

    @property
    def order(self) -> float:
        """Of the last moment that it scatters with."""
        orders = [
            np.flatnonzero(x.scattering.any(axis=(1, 2))).max(initial=0) for _, x in self._mixture
        ]
        return max([*orders, self._phase.order if self._scattering else 0])

    def _stated_laws(self, order: int) -> Iterator[tuple[str, Expression, MaterialSum]]:
        """Entries that are multiples of one field share a material."""
        groups, phase = self._scope.groups, self._phase.terms(order)
        tables: dict[tuple[str, Expression], Floats] = {}
        absorption = {(g, g): field for g, field in enumerate(self._absorption) if field != ZERO}
        kinds = {
            "scattering": self._scattering,
            "absorption": absorption,
            "nu_fission": self._production,
        }
        for index, (kind, entries) in enumerate(kinds.items()):
            for pair, field in entries.items():
                size, shape = (1.0, field) if groups == 1 else signed_shape(field)
                key = kind if groups == 1 else "material", shape
                if key not in tables:
                    tables[key] = np.zeros((3, groups, groups))
                tables[key][index, *pair] = size
        for (kind, shape), (scattering, absorbed, production) in tables.items():
            law = {
                ONE: Material(
                    absorbed.diagonal(), np.zeros((order + 2, groups, groups)), production
                )
            }
            for theta, chi in phase if scattering.any() else ():
                empty = Material(np.zeros(groups), law[ONE].scattering * 0, 0 * production)
                known = law.get(theta, empty)
                law[theta] = replace(
                    known, scattering=known.scattering + chi[:, None, None] * scattering
                )
            yield kind, multiply(shape, self._density), tuple(law.items())

    def laws(self, order: int) -> Iterator[tuple[str, Expression, MaterialSum]]:
        """The kind, the field and the law of each thing that acts here."""
        yield from self._stated_laws(order)
        for factor, tables in self._mixture:
            scattering = np.zeros((order + 2, *tables.production.shape))
            scattering[: len(tables.scattering)] = tables.scattering[: order + 2]
            absorption = tables.total - tables.scattering[0].sum(axis=1)
            absorption[np.abs(absorption) <= 1e-15 * tables.total] = 0
            yield "material", factor, ((ONE, Material(absorption, scattering, tables.production)),)
