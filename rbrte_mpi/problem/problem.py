"""A checked problem, with each coefficient as one expression over the whole reference domain."""

import itertools
from collections import Counter
from collections.abc import Mapping
from dataclasses import dataclass
from typing import Any

import numpy as np

from rbrte_mpi.arrays import Floats
from rbrte_mpi.errors import InputError, suggestion
from rbrte_mpi.problem.consistency import check_consistency
from rbrte_mpi.problem.expressions import tree as ex
from rbrte_mpi.problem.expressions.tree import ONE, ZERO, Expression, build, number
from rbrte_mpi.problem.geometry import Geometry
from rbrte_mpi.problem.libraries.embedding import embedded_entries
from rbrte_mpi.problem.libraries.library import Entry
from rbrte_mpi.problem.outputs import read_output
from rbrte_mpi.problem.parameters import ParameterBox
from rbrte_mpi.problem.phases import scattering_order
from rbrte_mpi.problem.regions import Material, MaterialSum, Region
from rbrte_mpi.problem.schema import SIDES, ProblemFile, SideTable
from rbrte_mpi.problem.scope import Scope, spectra
from rbrte_mpi.problem.surfaces import Beam, beam_directions, read_beam, read_surface
from rbrte_mpi.sides import Side


@dataclass(frozen=True)
class Reaction:
    """A way to collide. `key` names its field in messages."""

    kind: str
    key: str
    field: Expression
    law: MaterialSum


@dataclass(frozen=True)
class FixedSource:
    """A source or an inflow: a field times a factor for each group."""

    key: str
    field: Expression
    spectrum: Floats
    side: Side | None = None
    beam: Beam | None = None  # If it is one, the field is the current that arrives.


def _count_groups(file: ProblemFile, library: Mapping[str, Entry]) -> int:
    counts = {
        f"'{name}' has": len(x.total)
        for name, entry in library.items()
        for x in entry.temperatures.values()
    }
    counts |= {"the key groups says": file.groups} if file.groups else {}
    if len(set(counts.values())) > 1:
        listed = ", ".join(f"{who} {count}" for who, count in counts.items())
        raise InputError(f"library: the numbers of groups differ: {listed}")
    return next(iter(counts.values()), 1)


class Problem:
    """A transport problem and its parameters. Get one from `load_problem`.

    Its public part is `title`, `parameters`, `output_names` and `to_dict`.
    """

    def __init__(self, file: ProblemFile, origin: str) -> None:
        check_consistency(file)
        self.file, self.origin = file, origin
        self.box = ParameterBox(file.model_dump(include={"parameters"})["parameters"])
        library = embedded_entries(file.library_data or {})
        self.has_groups = bool(file.groups or library)  # Fields then have an axis for them.
        scope = Scope(self.box, file.mesh, _count_groups(file, library))
        self.axes, self.advice = scope.axes, scope.advice
        self.moves = any(axis.moves for axis in self.axes)
        self.regions = [
            Region(index, table, scope, library) for index, table in enumerate(file.region)
        ]
        # The field that is 1 in the first region, 2 in the second, and so on.
        self.owner = self.by_region(
            {index: number(index + 1) for index in range(len(self.regions))}
        )
        self.regions_move = not self.owner.names.isdisjoint(self.box.names)
        sides = [
            getattr(file.boundary, name) or SideTable() for name in SIDES[: 2 * len(self.axes)]
        ]
        keys = [f"boundary.{name}" for name in SIDES]
        surfaces = tuple(
            read_surface(table, keys[side], scope) for side, table in zip(Side, sides, strict=False)
        )
        beams = [
            read_beam(table, side, keys[side], scope)
            for side, table in zip(Side, sides, strict=False)
        ]
        counts = [getattr(file.mesh, f"n{axis.name}") for axis in self.axes]
        self.geometry = geometry = Geometry(
            [axis.breaks for axis in self.axes],
            [axis.cell_counts(stated) for axis, stated in zip(self.axes, counts, strict=True)],
            file.mesh.degree,
            file.angles,
            surfaces,
            beam_directions(list(filter(None, beams)), surfaces),
            scope.groups,
            scattering_order(file.angles, max(region.order for region in self.regions)),
        )
        self.reactions, self.fixed_sources = self._reactions(), self._sources()
        velocities = tuple(f"v{name}" for name in scope.coordinates)
        for side, table, beam in zip(Side, sides, beams, strict=False):
            inflows = scope.by_group(table.inflow, f"{keys[side]}.inflow", velocities)
            for kind, fields, own in (
                ("inflow", inflows, None),
                ("beam", beam.currents if beam else [], beam),
            ):
                self.fixed_sources += [
                    FixedSource(f"{keys[side]}.{kind}", *x, side, own)
                    for x in spectra(fields).items()
                ]
        self.requests = [
            read_output(table, f"output[{index}]", scope, geometry.cell_counts, self._mask)
            for index, table in enumerate(file.output)
        ]

    @property
    def title(self) -> str:
        return self.file.title

    @property
    def parameters(self) -> dict[str, tuple[float, float]]:
        """Each parameter's range, in order."""
        return self.box.ranges

    @property
    def output_names(self) -> tuple[str, ...]:
        return tuple(output.name for output in self.file.output)

    def to_dict(self) -> dict[str, Any]:
        """The problem with its defaults filled in, as `load_problem` takes it."""
        return self.file.model_dump(exclude_none=True)

    def __repr__(self) -> str:
        return f"<Problem {self.title or self.origin!r}>"

    def by_region(self, values: Mapping[int, Expression]) -> Expression:
        """The field that has these values in the regions of these numbers, and is else zero."""
        order = range(len(self.regions) - 1, min(values, default=0) - 1, -1)
        pairs = ((self.regions[index].inside, values.get(index, ZERO)) for index in order)
        return build("where", *itertools.chain(*pairs), ZERO)

    def _mask(self, name: str) -> Expression:
        names = [table.name for table in self.file.region]
        if name not in names:
            raise InputError(f"unknown region '{name}'; {suggestion(name, filter(None, names))}")
        return self.by_region({index: ONE for index, own in enumerate(names) if own == name})

    def _reactions(self) -> list[Reaction]:
        """Regions with the same law share one."""
        found: dict[Any, tuple[str, MaterialSum, dict[int, Expression]]] = {}
        for index, region in enumerate(self.regions):
            for kind, own, law in region.laws(self.geometry.order):
                key = kind, *((theta, material.key) for theta, material in law)
                values = found.setdefault(key, (kind, law, {}))[2]
                values[index] = ex.add(values.get(index, ZERO), own)
        counts = Counter(kind for kind, _, _ in found.values())
        reactions = [
            Reaction(
                kind,
                kind + f" of {self.regions[min(values)].name}" * (counts[kind] > 1),
                self.by_region(values),
                law,
            )
            for kind, law, values in found.values()
        ]
        return sorted(reactions, key=lambda reaction: reaction.kind != "scattering")

    def _sources(self) -> list[FixedSource]:
        found: dict[bytes, dict[int, Expression]] = {}
        for index, region in enumerate(self.regions):
            for own, spectrum in spectra(region.sources).items():
                found.setdefault(spectrum.tobytes(), {})[index] = own
        return [
            FixedSource("source", self.by_region(x), np.frombuffer(key)) for key, x in found.items()
        ]

    @property
    def input_files(self) -> list[str | None]:
        """Which no result may overwrite."""
        library = self.file.library
        libraries = library.values() if isinstance(library, dict) else [library]
        return [self.origin, self.file.training.file, *libraries]

    @property
    def materials(self) -> list[Material]:
        return [material for reaction in self.reactions for _, material in reaction.law]

    @property
    def has_fission(self) -> bool:
        return any(material.production.any() for material in self.materials)

    @property
    def may_multiply(self) -> bool:
        """By fission, or by scattering that yields more than it takes."""
        return self.has_fission or any(x.net_absorption.min() < 0 for x in self.materials)
