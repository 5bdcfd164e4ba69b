"""A checked problem, with each coefficient as one expression over the whole domain."""

from dataclasses import dataclass
from typing import Any

from rbrte_mpi.errors import InputError, blaming
from rbrte_mpi.problem.consistency import check_consistency
from rbrte_mpi.problem.expressions import tree as ex
from rbrte_mpi.problem.expressions.parser import parse
from rbrte_mpi.problem.expressions.tree import ONE, ZERO, Expression, build, multiply, number
from rbrte_mpi.problem.geometry import Geometry
from rbrte_mpi.problem.parameters import ParameterBox
from rbrte_mpi.problem.schema import SIDES, OutputTable, ProblemFile, RegionTable

COEFFICIENTS = ("scattering", "absorption", "source")


@dataclass(frozen=True)
class Region:
    name: str
    inside: Expression
    coefficients: dict[str, Expression]


class Problem:
    """A transport problem and its parameters. Get one from `load_problem`.

    Its public part is `title`, `parameters`, `output_names` and `to_dict`.
    """

    def __init__(self, file: ProblemFile, origin: str) -> None:
        check_consistency(file)
        self.file = file
        self.origin = origin
        self.box = ParameterBox(file.model_dump(include={"parameters"})["parameters"])
        mesh = file.mesh
        self.breaks = [mesh.x] if mesh.y is None else [mesh.x, mesh.y]
        self.cell_counts = [
            counts * (len(breaks) - 1) if len(counts) == 1 else counts
            for breaks, counts in zip(self.breaks, (mesh.nx, mesh.ny or []), strict=False)
        ]
        self.coordinates = ("x", "y")[: len(self.breaks)]
        self.regions = [self._region(index, table) for index, table in enumerate(file.region)]
        self.fields = {
            kind: self.by_region([region.coefficients[kind] for region in self.regions])
            for kind in COEFFICIENTS
        }
        # The field that is 1 in the first region, 2 in the second, and so on.
        self.owner = self.by_region([number(index + 1) for index in range(len(self.regions))])
        self.regions_move = not self.owner.names.isdisjoint(self.box.names)
        sides = [getattr(file.boundary, side) for side in SIDES]
        self.reflecting = tuple(bool(side and side.reflecting) for side in sides)
        self.geometry = Geometry(
            self.breaks, self.cell_counts, mesh.degree, file.angles, self.reflecting
        )
        velocities = tuple("v" + axis for axis in self.coordinates)
        self.inflows = {
            index: self._parse(side.inflow, f"boundary.{SIDES[index]}.inflow", velocities)
            for index, side in enumerate(sides)
            if side and side.inflow is not None
        }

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

    def by_region(self, values: list[Expression]) -> Expression:
        """The field that has these values in the regions, and is zero outside them all."""
        pairs = zip(reversed(self.regions), reversed(values), strict=True)
        return build("where", *(x for region, value in pairs for x in (region.inside, value)), ZERO)

    def weight(self, output: OutputTable) -> Expression | None:
        """The field against which an output integrates ρ, unless it is of another kind."""
        if output.kind in ("point", "leakage"):
            return None
        support = self._in_boxes(output.boxes)
        if output.region is not None:
            support = self.by_region([number(t.name == output.region) for t in self.file.region])
        absorbs = output.kind == "absorption"
        return multiply(support, self.fields["absorption"]) if absorbs else support

    def _parse(self, text: str, key: str, more_names: tuple[str, ...] = ()) -> Expression:
        with blaming(key):
            return parse(text, (*self.box.names, *self.coordinates, *more_names))

    def _in_boxes(self, boxes: list[list[float]] | None) -> Expression:
        def inside(box: list[float]) -> Expression:
            limits = [
                build((">=", "<=")[index % 2], ex.name("xy"[index // 2]), number(limit))
                for index, limit in enumerate(box)
            ]
            return build("and", *limits)

        return ONE if boxes is None else build("or", *map(inside, boxes))

    def _region(self, index: int, table: RegionTable) -> Region:
        def value(key: str) -> Expression:
            text = getattr(table, key)
            return ZERO if text is None else self._parse(text, f"region[{index}].{key}")

        coefficients = {kind: value(kind) for kind in COEFFICIENTS}
        if table.total is not None:
            coefficients["absorption"] = _difference(value("total"), coefficients["scattering"])
        inside = self._in_boxes(table.boxes) if table.where is None else value("where")
        if not inside.is_number and not any(node.is_condition for node in inside.walk()):
            raise InputError(f"region[{index}].where: expected a condition, such as x*x + y*y < 1")
        return Region(table.name or f"region[{index}]", inside, coefficients)


def _difference(total: Expression, scattering: Expression) -> Expression:
    """Exactly zero where the two differ only in the last digits of a factor, as 0.3 and 3*0.1."""
    (whole, shape), (part, other_shape) = ex.coefficient(total), ex.coefficient(scattering)
    if shape == other_shape and abs(whole - part) <= 1e-15 * abs(whole):
        return ZERO
    return ex.subtract(total, scattering)
