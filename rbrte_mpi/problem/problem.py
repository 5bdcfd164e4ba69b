"""A checked problem, in the form that the discretisation takes.

A problem file describes regions and sides. The solver wants terms instead, each of which is one
field over the whole reference domain times a small table over the groups: the `Reaction`s of the
operator, and the `FixedSource`s of the load. Regions that have the same table share one term.
"""

import copy
from collections import Counter
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field
from typing import Any

import numpy as np

from rbrte_mpi.arrays import Floats
from rbrte_mpi.errors import InputError, suggestion, without_warnings
from rbrte_mpi.problem.accuracy import has_accuracy
from rbrte_mpi.problem.consistency import check_consistency
from rbrte_mpi.problem.discretization import Discretization, least_discretization
from rbrte_mpi.problem.expressions import tree as ex
from rbrte_mpi.problem.expressions.tree import ONE, ZERO, Expression, number
from rbrte_mpi.problem.geometry import Geometry
from rbrte_mpi.problem.libraries.embedding import embedded_entries
from rbrte_mpi.problem.libraries.library import Entry
from rbrte_mpi.problem.materials import Material, MaterialSum
from rbrte_mpi.problem.outputs import read_output
from rbrte_mpi.problem.overlay import Overlay
from rbrte_mpi.problem.parameters import ParameterBox
from rbrte_mpi.problem.phases import scattering_order
from rbrte_mpi.problem.regions import Region
from rbrte_mpi.problem.schema import ProblemFile, SideTable, SolverTable
from rbrte_mpi.problem.scope import Scope, spectra
from rbrte_mpi.problem.surfaces import Beam, Surface, beam_directions, read_beam, read_surface
from rbrte_mpi.sides import Side, sides_of


@dataclass(frozen=True)
class Reaction:
    """A way to collide: the cross sections of some materials, times a field."""

    kind: str  # As `rbrte check` lists it: "scattering", "absorption", "nu_fission" or "material".
    key: str  # Names the field in messages.
    field: Expression
    materials: MaterialSum


@dataclass(frozen=True)
class FixedSource:
    """A volume source, an inflow or a beam: a field times a factor for each group."""

    key: str  # Names the field in messages.
    field: Expression  # For a beam, the current that arrives.
    spectrum: Floats  # (groups,)
    side: Side | None = None  # A volume source has none.
    beam: Beam | None = None


@dataclass
class _SharedMaterials:
    """The regions that have the same materials, with the field of each by its index."""

    kind: str
    materials: MaterialSum
    fields: dict[int, Expression] = field(default_factory=dict)


def _count_groups(file: ProblemFile, library: Mapping[str, Entry]) -> int:
    """The number of groups, on which the key and all materials must agree. By default 1."""
    counts = {}  # By the start of a sentence that says who has that many.
    for name, entry in library.items():
        for cross_sections in entry.temperatures.values():
            counts[f"'{name}' has"] = len(cross_sections.total)
    if file.groups:
        counts["the key groups says"] = file.groups
    if len(set(counts.values())) > 1:
        listed = ", ".join(f"{who} {count}" for who, count in counts.items())
        raise InputError(f"library: the numbers of groups differ: {listed}")
    return next(iter(counts.values()), 1)


def _sources_of_side(
    side: Side, table: SideTable, beam: Beam | None, scope: Scope
) -> list[FixedSource]:
    """A side's inflow and its beam. Each is split into the fewest fields with a spectrum."""
    sources = []
    key = f"boundary.{side.key}.inflow"
    velocities = tuple(f"v{axis}" for axis in scope.coordinates)
    for shape, spectrum in spectra(scope.by_group(table.inflow, key, velocities)).items():
        sources.append(FixedSource(key, shape, spectrum, side))
    if beam is not None:
        for shape, spectrum in spectra(beam.currents).items():
            sources.append(FixedSource(f"boundary.{side.key}.beam", shape, spectrum, side, beam))
    return sources


class Problem:
    """A transport problem and its parameters. Get one from `load_problem`.

    Its public part is `title`, `parameters`, `output_names` and `to_dict`. For the package itself:

    Attributes:
        file: The keys as they were stated, with their defaults.
        origin: Names the problem in messages.
        discretization: The mesh and the directions in use.
        needs_choice: Whether they are only the least that an accuracy allows. `discretized` then
            gives the problem with those that were chosen.
        is_chosen: Whether they were chosen, and are not the file's own.
        needed_order: That of the last Legendre moment of any phase function. It may be infinite.
        box: The ranges of the parameters.
        axes: Each axis's break points; `moves` tells whether any of them is a size.
        geometry: The mesh, the directions and the surfaces.
        reactions, fixed_sources, requests: The operator's terms, the load's, and the outputs.
        has_groups: Whether groups were stated, even one. Fields then have an axis for them.
        owner: The field that is 1 where the first region shows, 2 for the second, and so on.
        regions_move: Whether an edge of a region slides through the cells with the parameters.
        advice: For each such edge, how to make it a break point.
    """

    def __init__(
        self, file: ProblemFile, origin: str, discretization: Discretization | None = None
    ) -> None:
        """Read the regions, the sides and the outputs in turn. Raises at the first fault.

        A `discretization` takes the place of the file's [mesh] and [angles].
        """
        check_consistency(file)
        self.file = file
        self.origin = origin
        self.box = ParameterBox(file.model_dump(include={"parameters"})["parameters"])
        library = embedded_entries(file.library_data or {})
        self.has_groups = bool(file.groups or library)
        self.needs_choice = discretization is None and has_accuracy(file)
        if self.needs_choice:
            discretization = least_discretization(file, self.box)
        self.discretization = discretization or Discretization(file.mesh, file.angles)
        self.is_chosen = not self.needs_choice and self.discretization != Discretization(
            file.mesh, file.angles
        )
        scope = Scope(self.box, self.discretization.mesh, _count_groups(file, library))
        self.axes = scope.axes
        self.advice = scope.advice
        self.moves = any(axis.moves for axis in self.axes)

        self.regions = [
            Region(index, table, scope, library) for index, table in enumerate(file.region)
        ]
        self.needed_order = max(region.order for region in self.regions)
        self._overlay = Overlay(
            [region.inside for region in self.regions],
            [table.boxes is not None for table in file.region],
        )
        self.owner = self._overlay.field({i: number(i + 1) for i in range(len(self.regions))})
        self.regions_move = not self.owner.names.isdisjoint(self.box.names)

        sides = {
            side: getattr(file.boundary, side.key) or SideTable()
            for side in sides_of(len(self.axes))
        }
        surfaces = tuple(
            read_surface(table, f"boundary.{side.key}", scope) for side, table in sides.items()
        )
        beams = {
            side: read_beam(table, side, f"boundary.{side.key}", scope)
            for side, table in sides.items()
        }
        self.geometry = self._geometry(scope, surfaces, [x for x in beams.values() if x])

        self.reactions = self._reactions()
        self.fixed_sources = self._volume_sources()
        for side, table in sides.items():
            self.fixed_sources += _sources_of_side(side, table, beams[side], scope)
        cell_counts = self.geometry.cell_counts
        self.requests = [
            read_output(table, f"output[{index}]", scope, cell_counts, self._region_mask)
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
        data = self.file.model_dump(exclude_none=True)
        if has_accuracy(self.file) and not self.file.training.states_output_tolerance:
            del data["training"]["output_tolerance"]  # Its default differs from output to output.
        return data

    def discretized(self, discretization: Discretization) -> "Problem":
        """The same problem on another mesh and other directions. It repeats no warning."""
        with without_warnings():
            return Problem(self.file, self.origin, discretization)

    def with_solver(self, solver: SolverTable) -> "Problem":
        """The same problem with another table [solver]."""
        other = copy.copy(self)
        other.file = self.file.model_copy(update={"solver": solver})
        return other

    def used_discretization(self) -> dict[str, Any]:
        """The tables `mesh` and `angles` that state what is used, the order included."""
        tables = self.discretization.to_dict()
        tables["angles"]["order"] = self.geometry.order
        return tables

    def __repr__(self) -> str:
        return f"<Problem {self.title or self.origin!r}>"

    def _geometry(
        self, scope: Scope, surfaces: tuple[Surface, ...], beams: Sequence[Beam]
    ) -> Geometry:
        mesh, angles = self.discretization.mesh, self.discretization.angles
        return Geometry(
            breaks=[axis.breaks for axis in self.axes],
            cell_counts=[axis.cell_counts(getattr(mesh, f"n{axis.name}")) for axis in self.axes],
            degree=mesh.degree,
            angles=angles,
            surfaces=surfaces,
            beams=beam_directions(beams, surfaces),
            groups=scope.groups,
            order=scattering_order(angles, self.needed_order),
        )

    def _region_mask(self, name: str) -> Expression:
        """The field that is 1 wherever a region of this name shows."""
        names = [table.name for table in self.file.region]
        if name not in names:
            raise InputError(f"unknown region '{name}'; {suggestion(name, filter(None, names))}")
        return self._overlay.field({i: ONE for i, other in enumerate(names) if other == name})

    def _reactions(self) -> list[Reaction]:
        """One for each distinct sum of materials in the regions, with the scattering first.

        An absorption may be a total less the scattering. So by the time that its sign is checked,
        the scattering's magnitude is known, which sets its round-off.
        """
        shared: dict[Any, _SharedMaterials] = {}
        for index, region in enumerate(self.regions):
            for kind, region_field, materials in region.reactions(self.geometry.order):
                identity = (kind, *((theta, material.key) for theta, material in materials))
                fields = shared.setdefault(identity, _SharedMaterials(kind, materials)).fields
                fields[index] = ex.add(fields.get(index, ZERO), region_field)

        count_of_kind = Counter(entry.kind for entry in shared.values())
        reactions = []
        for entry in shared.values():
            key = entry.kind
            if count_of_kind[entry.kind] > 1:
                key += f" of {self.regions[min(entry.fields)].name}"
            whole_field = self._overlay.field(entry.fields)
            reactions.append(Reaction(entry.kind, key, whole_field, entry.materials))
        return sorted(reactions, key=lambda reaction: reaction.kind != "scattering")

    def _volume_sources(self) -> list[FixedSource]:
        """One for each distinct spectrum in the regions."""
        fields_of_spectrum: dict[bytes, dict[int, Expression]] = {}
        for index, region in enumerate(self.regions):
            for shape, spectrum in spectra(region.sources).items():
                fields_of_spectrum.setdefault(spectrum.tobytes(), {})[index] = shape
        return [
            FixedSource("source", self._overlay.field(fields), np.frombuffer(spectrum))
            for spectrum, fields in fields_of_spectrum.items()
        ]

    @property
    def input_files(self) -> list[str | None]:
        """The problem's own file, and then those that it names. No result may overwrite them."""
        library = self.file.library
        libraries = library.values() if isinstance(library, dict) else [library]
        return [self.origin, self.file.training.file, *libraries]

    @property
    def materials(self) -> list[Material]:
        """Those of all reactions."""
        return [material for reaction in self.reactions for _, material in reaction.materials]

    @property
    def has_fission(self) -> bool:
        return any(material.production.any() for material in self.materials)

    @property
    def may_multiply(self) -> bool:
        """Whether there is fission, or scattering that yields more than it takes."""
        gains = any(material.net_absorption.min() < 0 for material in self.materials)
        return self.has_fission or gains
