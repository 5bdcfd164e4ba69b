"""The cross sections that are typed into a region, as fields that multiply tables over the groups.

Each entry may be any expression of place and parameters. Entries that are multiples of one field
share a `Material`, so a matrix of plain numbers costs no more than a library's material does.

Typed data may be whatever a library's may be. A row of scattering may exceed the total, as (n,2n)
and photons make it, and self-scatter may be negative, as a transport correction makes it. What no
such cause explains is refused as a slip:

- self-scatter above the total, or absorption above it;
- a negative transfer to another group, or a row whose sum is negative;
- a matrix that only makes sense when it is transposed.
"""

from collections.abc import Iterator, Mapping, Sequence
from dataclasses import dataclass, replace

import numpy as np

from rbrte_mpi.arrays import Floats
from rbrte_mpi.errors import InputError, warn
from rbrte_mpi.problem.expressions import tree as ex
from rbrte_mpi.problem.expressions.tree import ONE, ZERO, Expression, multiply, number
from rbrte_mpi.problem.limits import ROUND_OFF
from rbrte_mpi.problem.materials import Material, MaterialSum
from rbrte_mpi.problem.phases import Phase
from rbrte_mpi.problem.schema import RegionTable
from rbrte_mpi.problem.scope import Scope, signed_shape
from rbrte_mpi.problem.signs import ScaledField, SignSampler

# The entries of a matrix over the groups that are not zero, by (from, to).
Entries = dict[tuple[int, int], Expression]

# Factors that differ by this share are the same number: a few units in the last place.
_ROUND_OFF = 1e-15
# A spectrum whose sum is this near 1 is used as it is typed, as benchmarks that print it mean.
_CHI_AS_TYPED = 1e-3
# Up to this far from 1 it is scaled, with a warning. That covers entries rounded to two digits.
_CHI_SCALED = 0.05
# The noise of Monte Carlo data may lift a row above its total. Up to this factor, that is no sign
# of a transposed matrix.
_NOISY_ROW = 1.001


@dataclass(frozen=True)
class Coefficient:
    """A value that `check_admissible` must find finite, and by default not negative.

    A difference may be below zero by the round-off of `scale`. Messages name it by `key`.
    """

    key: str
    expression: Expression
    may_be_negative: bool = False
    scale: Expression = ZERO


class _Tables:
    """The numbers that multiply one field, while they are collected."""

    def __init__(self, groups: int) -> None:
        self.scattering = np.zeros((groups, groups))
        self.net_absorption = np.zeros(groups)
        self.absorption = np.zeros(groups)
        self.production = np.zeros((groups, groups))

    def materials(self, phase: Sequence[tuple[Expression, Floats]], order: int) -> MaterialSum:
        """A material for each θ of the phase function. All but scattering has θ = 1."""
        groups = len(self.absorption)
        no_moments = np.zeros((order + 2, groups, groups))
        by_theta = {
            ONE: Material(self.net_absorption, no_moments, self.production, self.absorption)
        }
        if self.scattering.any():
            zeros = np.zeros(groups)
            empty = Material(zeros, no_moments, np.zeros((groups, groups)), zeros)
            for theta, phase_moments in phase:
                material = by_theta.get(theta, empty)
                moments = phase_moments[:, None, None] * self.scattering
                by_theta[theta] = replace(material, scattering=material.scattering + moments)
        return tuple(by_theta.items())


class TypedData:
    """The keys `scattering`, `total`, `absorption`, `nu_fission`, `chi` and `source` of a region.

    `library_yields` is a ν σ_f for each group that takes the region's `chi` too. `coefficients`
    lists the values that are still to be checked over the domain and the parameter box.
    """

    def __init__(
        self,
        table: RegionTable,
        key: str,
        scope: Scope,
        inside: Expression,
        library_yields: Sequence[Expression],
    ) -> None:
        self._table = table
        self._key = key
        self._scope = scope
        self._signs = SignSampler(scope, inside)
        self.coefficients: list[Coefficient] = []
        self.scattering = self._read_scattering()
        if table.total is None:
            self._net_absorption = self._by_group("absorption")
        else:
            self._net_absorption = self._total_less_scattering()
        self._own_absorption = self._absorption_beside_total()
        self.production = self._read_production(library_yields)
        self.sources = self._by_group("source", may_be_negative=True)

    def _label(self, name: str, where: str) -> str:
        """How messages name an entry. With one group there is no need to say `where`."""
        if self._scope.groups == 1:
            return f"{self._key}.{name}"
        return f"{self._key}.{name} {where}"

    def _fields(self, name: str) -> list[Expression]:
        return self._scope.by_group(getattr(self._table, name), f"{self._key}.{name}")

    def _by_group(self, name: str, may_be_negative: bool = False) -> list[Expression]:
        """The field of a key in each group. Each distinct one is listed to be checked."""
        fields = self._fields(name)
        if name == "absorption":
            fields = [self._without_round_off(field, group) for group, field in enumerate(fields)]
        first_groups: dict[Expression, int] = {}
        for group, field in enumerate(fields):
            first_groups.setdefault(field, group)
        for field, group in first_groups.items():
            label = self._label(name, f"in group {group + 1}")
            self.coefficients.append(Coefficient(label, field, may_be_negative))
        return fields

    def _without_round_off(self, absorption: Expression, group: int) -> Expression:
        """0 for a number such as -1e-17, which a script leaves of a total less the scattering."""
        if not (absorption.is_number and absorption.value < 0):
            return absorption
        row = [field for (source, _), field in self.scattering.items() if source == group]
        scattering = sum(field.value for field in row if field.is_number)
        return ZERO if -absorption.value <= ROUND_OFF * scattering else absorption

    def _read_scattering(self) -> Entries:
        """The matrix, row by row. A value in place of a row scatters within its group."""
        scope = self._scope
        scattering: Entries = {}
        for source, stated, key in scope.entries(self._table.scattering, f"{self._key}.scattering"):
            if isinstance(stated, list | dict):
                entries = list(scope.entries(stated, key))
            else:
                entries = [(source, stated, key)]
            row = {target: scope.field(value, entry_key) for target, value, entry_key in entries}
            row = {target: field for target, field in row.items() if field != ZERO}
            self._list_row_for_checking(source, row)
            for target, field in row.items():
                scattering[source, target] = field
        return scattering

    def _list_row_for_checking(self, source: int, row: Mapping[int, Expression]) -> None:
        """A transport correction takes the mean cosine times the row's sum off the self-scatter.

        So it can make that entry negative, but only in a row with other entries, and not the sum.
        """
        for target, field in row.items():
            if field.is_number and field.value >= 0:
                continue  # Matrices are large, and most are plain numbers.
            label = self._label("scattering", f"from group {source + 1} to {target + 1}")
            may_be_corrected = target == source and len(row) > 1
            self.coefficients.append(Coefficient(label, field, may_be_corrected))
            if may_be_corrected:
                label = self._label("scattering", f"from group {source + 1} to all groups")
                size = ex.build("abs", field)
                self.coefficients.append(Coefficient(label, ex.add(*row.values()), scale=size))

    def _total_less_scattering(self) -> list[Expression]:
        """The net absorption in each group, which only scattering into others may make negative."""
        groups = self._scope.groups
        rows: list[list[Expression]] = [[] for _ in range(groups)]
        for (source, _), field in self.scattering.items():
            rows[source].append(field)
        # With one group, the check of the difference covers the total.
        totals = self._fields("total") if groups == 1 else self._by_group("total")
        net_absorption = []
        for group, total in enumerate(totals):
            net_absorption.append(_difference(total, ex.add(*rows[group])))
            self_scatter = self.scattering.get((group, group), ZERO)
            label = self._label("total minus scattering", f"within group {group + 1}")
            removal = _difference(total, self_scatter)
            self.coefficients.append(Coefficient(label, removal, scale=self_scatter))
        if groups > 1 and any(map(self._signs.is_ever_negative, net_absorption)):
            self._refuse_transposed_matrix(totals)
        return net_absorption

    def _refuse_transposed_matrix(self, totals: Sequence[Expression]) -> None:
        """Raise if scattering to faster groups lifts a row above its total, and no column is.

        (n,2n) and photons add to later groups only, and other programs print matrices [to][from].
        """
        columns: list[list[Expression]] = [[] for _ in totals]
        upward_rows: list[list[Expression]] = [[] for _ in totals]
        for (source, target), field in self.scattering.items():
            columns[target].append(field)
            if target <= source:
                upward_rows[source].append(field)

        def exceeds_total(entries: Sequence[Expression], group: int) -> bool:
            limit = multiply(number(_NOISY_ROW), totals[group])
            return self._signs.is_ever_negative(ex.subtract(limit, ex.add(*entries)))

        if any(exceeds_total(column, group) for group, column in enumerate(columns)):
            return
        for group, row in enumerate(upward_rows):
            if exceeds_total(row, group):
                raise InputError(
                    f"{self._key}.scattering: from group {group + 1}, what stays or goes to faster "
                    f"groups is {ex.add(*row).text:.60}, above the total of "
                    f"{totals[group].text:.60}. The matrix seems transposed: write it [from][to]"
                )

    def _absorption_beside_total(self) -> list[Expression] | None:
        """What outputs report, if the region states it apart from the net absorption."""
        if self._table.total is None or self._table.absorption is None:
            return None
        absorption = self._by_group("absorption")
        is_all_absorption = True
        for group, total in enumerate(self._fields("total")):
            label = self._label("total minus absorption", f"in group {group + 1}")
            rest = _difference(total, absorption[group])
            self.coefficients.append(Coefficient(label, rest, scale=absorption[group]))
            is_all_absorption = is_all_absorption and rest == ZERO
        if not (self.scattering or is_all_absorption):
            warn(
                f"{self._key}: has total and absorption but no scattering, so every collision "
                "absorbs, and absorption is only what outputs report. If the rest of the total "
                "should scatter, state scattering"
            )
        return absorption

    def _read_production(self, library_yields: Sequence[Expression]) -> Entries:
        """The fission matrix, ν σ_f[from] χ[to]."""
        yields = {}
        for group, typed in enumerate(self._by_group("nu_fission")):
            from_library = library_yields[group]
            nu_fission = typed if from_library == ZERO else ex.add(typed, from_library)
            if nu_fission != ZERO:
                yields[group] = nu_fission
        if not yields:
            return {}
        chi_by_group = self._read_chi(total_yield=ex.add(*yields.values()))
        spectrum = {group: chi for group, chi in enumerate(chi_by_group) if chi != ZERO}
        return {
            (source, target): multiply(nu_fission, chi)
            for source, nu_fission in yields.items()
            for target, chi in spectrum.items()
        }

    def _read_chi(self, total_yield: Expression) -> list[Expression]:
        """The fission spectrum. It must sum to 1 wherever `total_yield` is not zero."""
        key = f"{self._key}.chi"
        if self._table.chi is None:
            if self._scope.groups > 1:
                raise InputError(f"{key}: this key is required with nu_fission")
            return [ONE]
        spectrum = self._by_group("chi")
        total = ex.add(*spectrum)
        if not total.names <= set(self._scope.box.names):
            distance_from_1 = ex.build("abs", ex.subtract(total, ONE))
            margin = ex.subtract(number(_CHI_AS_TYPED), distance_from_1)
            if self._signs.is_ever_negative(multiply(total_yield, margin)):
                warn(
                    f"{key}: its sum, {total.text:.60}, is not 1 everywhere. It is used as typed, "
                    "so fission gives that sum times nu_fission"
                )
            return spectrum
        if total.is_number and not 1 - _CHI_AS_TYPED <= total.value <= 1 + _CHI_AS_TYPED:
            self._require_sum_near_1(total, _CHI_SCALED)
            warn(f"{key}: sums to {total.value:.6g}, and is scaled to sum to 1")
            return [ex.divide(chi, total) for chi in spectrum]
        self._require_sum_near_1(total, _CHI_AS_TYPED)
        return spectrum

    def _require_sum_near_1(self, total: Expression, distance: float) -> None:
        key = f"{self._key}.chi"
        self._scope.require_within(total, key, 1 - distance, 1 + distance, "must sum to 1")

    def reactions(self, phase: Phase, order: int) -> Iterator[tuple[str, Expression, MaterialSum]]:
        """The kind, the field and the materials of each reaction, without the region's density.

        With several groups, all entries that are multiples of one field form one reaction, of the
        kind "material". With one group, scattering, absorption and fission stay apart, and each
        field keeps its factor. Then regions that differ only in such factors share a reaction.
        """
        groups = self._scope.groups
        collected: dict[tuple[str, Expression], _Tables] = {}

        def parts(
            kind: str, field: Expression, is_signed: bool = False
        ) -> Iterator[tuple[_Tables, float]]:
            """The tables that an entry belongs in, each with the number that it adds there."""
            for factor, shape in self._scaled_fields(field, is_signed):
                key = (kind if groups == 1 else "material", shape)
                if key not in collected:
                    collected[key] = _Tables(groups)
                yield collected[key], factor

        for (source, target), field in self.scattering.items():
            for tables, factor in parts("scattering", field, is_signed=source == target):
                tables.scattering[source, target] += factor
        has_total = self._table.total is not None
        for group, field in enumerate(self._net_absorption):
            for tables, factor in parts("absorption", field, is_signed=has_total):
                tables.net_absorption[group] += factor
                if self._own_absorption is None:
                    tables.absorption[group] += factor
        for (source, target), field in self.production.items():
            for tables, factor in parts("nu_fission", field):
                tables.production[source, target] += factor
        for group, field in enumerate(self._own_absorption or ()):
            for tables, factor in parts("absorption", field):
                tables.absorption[group] += factor

        phase_terms = phase.terms(order) if self.scattering else []
        for (kind, shape), tables in collected.items():
            yield kind, shape, tables.materials(phase_terms, order)

    def _scaled_fields(self, field: Expression, is_signed: bool) -> list[ScaledField]:
        """An entry as numbers times fields that are not negative. With one group, no entry is."""
        if field == ZERO:
            return []
        if self._scope.groups == 1:
            return [ScaledField(1.0, field)]
        if is_signed:
            return self._signs.split(field)
        return [ScaledField(*signed_shape(field))]


def _difference(whole: Expression, part: Expression) -> Expression:
    """Exactly zero where the two differ only in the last digits of a factor, as 0.3 and 3*0.1."""
    whole_factor, whole_shape = ex.coefficient(whole)
    part_factor, part_shape = ex.coefficient(part)
    is_same_factor = abs(whole_factor - part_factor) <= _ROUND_OFF * abs(whole_factor)
    if is_same_factor and whole_shape == part_shape:
        return ZERO
    return ex.subtract(whole, part)
