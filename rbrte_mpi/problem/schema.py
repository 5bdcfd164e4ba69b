"""The keys of a problem file, with their types and defaults: a pydantic model for each table.

docs/problem-file.md says what each key means. Only what a table can tell by itself is checked here.
`consistency` ties keys of different tables together, and `admissibility` checks the values of
expressions. The upper limits on counts are far above any use, and turn a slip into an error before
it can exhaust the memory.

Stored problems hold these keys, and fingerprints leave out each one that has its default. So a key
can be added freely, but no name or default can change.
"""

from enum import StrEnum
from typing import Annotated, Any, ClassVar, Literal, Self

from pydantic import (
    BaseModel,
    ConfigDict,
    Field,
    PlainSerializer,
    model_serializer,
    model_validator,
)

from rbrte_mpi.problem.value_types import (
    ANY_CASE,
    WORD_OR_TABLE,
    Boxes,
    Breaks,
    ByGroup,
    Count,
    Counts,
    Formula,
    Fraction,
    MaterialNames,
    NonNegative,
    Number,
    Numbers,
    PhaseFunction,
    Range,
    Transfers,
    Value,
    Values,
    Whole,
)
from rbrte_mpi.sides import Side

# The keys of [boundary], in the order of `Side`.
SIDES = tuple(side.key for side in Side)
# Matrices over the groups are dense. At this count each takes 32 MB.
MOST_GROUPS = 2000
MOST_AZIMUTHAL = 100_000
MOST_POLAR = 10_000

# The default limit on a basis, by the goal of training. Outputs may be many orders below the
# field's norm, so they get more room.
_MAX_DIMENSION_FOR_FIELD = 60
_MAX_DIMENSION_FOR_OUTPUTS = 150


class OutputKind(StrEnum):
    """What an output measures. `transport/outputs.py` tells how to add a kind."""

    MEAN = "mean"  # Of the scalar flux, over a volume.
    INTEGRAL = "integral"  # Of the scalar flux, over a volume.
    ABSORPTION = "absorption"  # The rate of absorption in a volume.
    POINT = "point"  # The scalar flux at a point.
    LEAKAGE = "leakage"  # The current that reaches a side from within.
    ESCAPE = "escape"  # The current that leaves by a side for good.
    CURRENT = "current"  # Through a mesh line or plane.


KeyGroups = tuple[tuple[str, ...], ...]


class Table(BaseModel):
    """A table of a problem file. It cannot be changed, and it refuses unknown keys."""

    # Validators are built on first use, so that importing the package stays quick.
    model_config = ConfigDict(extra="forbid", frozen=True, defer_build=True)

    # Groups of keys that say one thing in different ways. An override of one removes the others.
    alternatives: ClassVar[KeyGroups] = ()
    # Those of the groups whose keys a file may still state together.
    compatible: ClassVar[KeyGroups] = ()

    @model_validator(mode="after")
    def _refuse_alternatives_together(self) -> Self:
        for keys in self.alternatives:
            given = [key for key in keys if getattr(self, key) not in (None, False)]
            if len(given) > 1 and keys not in self.compatible:
                raise ValueError(f"give only one of {' and '.join(given)}")
        return self


class ParameterTable(Table):
    """An entry of [parameters]. A bare range stands for a table with only that key."""

    range: Range
    scale: Annotated[Literal["linear", "log"], ANY_CASE] | None = None
    default: Number | None = None

    @model_validator(mode="before")
    @classmethod
    def _accept_bare_range(cls, value: Any) -> Any:
        return value if isinstance(value, dict) else {"range": value}

    @model_serializer
    def _as_stated(self) -> Any:
        if self.scale is None and self.default is None:
            return self.range
        return {key: value for key, value in self if value is not None}


class MeshTable(Table):
    """[mesh]: each axis's break points, and the cells in each interval between them.

    A count that is left out, here or in [angles], is chosen for an accuracy.
    """

    x: Breaks
    nx: Counts | None = None
    y: Breaks | None = None
    ny: Counts | None = None
    z: Breaks | None = None
    nz: Counts | None = None
    degree: Annotated[Whole, Field(ge=0, le=3)] = 1


class AnglesTable(Table):
    """[angles]: the discrete directions, and the highest order of scattering that is kept."""

    azimuthal: Annotated[Count, Field(le=MOST_AZIMUTHAL)] | None = None
    polar: Annotated[Count, Field(le=MOST_POLAR)] | None = None
    rule: Annotated[Literal["gauss-legendre", "double-gauss"], ANY_CASE] = "gauss-legendre"
    azimuthal_rule: Annotated[Literal["equal", "gauss"], ANY_CASE] | None = None
    order: Annotated[Whole, Field(ge=0, le=10_000)] | None = None

    @property
    def polar_count(self) -> int:
        """`polar`, of a table in which it is known to be filled in."""
        assert self.polar is not None
        return self.polar

    @property
    def has_gauss_azimuths(self) -> bool:
        """Whether each quadrant has Gauss points, in place of the default's equal steps."""
        return self.azimuthal_rule == "gauss"

    @property
    def azimuths_per_order(self) -> int:
        """The azimuths that each order of scattering needs, counting order 0.

        The product of two harmonics has twice their order. A equal steps integrate it exactly
        below the order A. Gauss points are never exact on it, and need twice as many to come near.
        """
        return 4 if self.has_gauss_azimuths else 2


class RegionTable(Table):
    """A [[region]]: where it is, and its cross sections and source."""

    alternatives = (("absorption", "total"), ("boxes", "where"), ("material", "total"))
    # Beside a total, the absorption is only what outputs report.
    compatible = (("absorption", "total"),)

    name: str | None = None
    boxes: Boxes | None = None
    where: Formula | None = None
    scattering: Transfers = "0"
    phase: PhaseFunction | None = None
    absorption: ByGroup | None = None
    total: ByGroup | None = None
    source: ByGroup = "0"
    nu_fission: ByGroup | None = None
    chi: ByGroup | None = None
    material: MaterialNames | None = None
    density: Formula | None = None
    temperature: Value | None = None


class SideTable(Table):
    """A side of [boundary]: what enters there, and what it sends back. Empty, it is a vacuum."""

    alternatives = (
        ("inflow", "reflecting"),
        ("beam", "reflecting"),
        ("diffuse", "reflecting"),
        ("specular", "reflecting"),
        ("refractive_index", "reflecting"),
        ("cosine", "direction"),
    )

    inflow: ByGroup | None = None
    beam: ByGroup | None = None
    cosine: Value | None = None
    direction: Values | None = None
    diffuse: Value | None = None
    specular: Value | None = None
    refractive_index: Annotated[Number, Field(gt=0, le=100)] | None = None
    reflecting: bool = False


StatedSide = Annotated[SideTable, WORD_OR_TABLE]
SideName = Literal["left", "right", "bottom", "top", "back", "front"]


class BoundaryTable(Table):
    """[boundary]. A side that is left out is a vacuum."""

    left: StatedSide | None = None
    right: StatedSide | None = None
    bottom: StatedSide | None = None
    top: StatedSide | None = None
    back: StatedSide | None = None
    front: StatedSide | None = None


class OutputTable(Table):
    """An [[output]]. `problem/outputs.py` knows which of the keys of place go with which kind."""

    alternatives = (("boxes", "region"),)

    name: Annotated[str, Field(min_length=1)]
    # It is dumped as a plain string, which any writer of TOML or YAML can take.
    kind: Annotated[OutputKind, ANY_CASE, PlainSerializer(str, str)] = OutputKind.MEAN
    boxes: Boxes | None = None
    region: str | None = None
    at: Values | None = None
    side: Annotated[SideName, ANY_CASE] | None = None
    plane: Annotated[dict[str, Value], Field(min_length=1, max_length=1)] | None = None
    sense: Annotated[Literal["+", "-", "net"], ANY_CASE] | None = None
    groups: Annotated[Counts, Field(min_length=1)] | None = None
    weights: Values | None = None
    accuracy: Fraction | None = None
    tolerance: NonNegative | None = None
    absolute_tolerance: NonNegative | None = None


class SolverTable(Table):
    """[solver]: how a full solve is done."""

    method: Annotated[Literal["auto", "gmres", "source-iteration", "direct"], ANY_CASE] = "auto"
    dsa: Annotated[Literal["mip", "consistent", "none"], ANY_CASE] = "mip"
    tolerance: Fraction = 1e-12
    max_sweeps: Count = 500


class TrainingTable(Table):
    """[training]: the candidate points, the greedy method, and when it stops."""

    alternatives = (("points", "samples", "file"),)

    method: Annotated[Literal["g-l1", "g-res", "pg-l1", "pg-res"], ANY_CASE] = "pg-res"
    points: Counts | None = None
    samples: Count | None = None
    file: str | None = None
    first: Numbers | None = None
    spectral_ratio: Annotated[Number, Field(ge=0, lt=1)] = 1e-9
    spectral_norm: Annotated[Literal["energy", "nuclear"], ANY_CASE] = "energy"
    max_dimension: Count = _MAX_DIMENSION_FOR_FIELD
    max_dimension_stated: bool = True  # Always set by `_note_whether_dimension_is_stated`.
    output_tolerance: NonNegative = 1e-3
    goal: Annotated[Literal["field", "outputs"], ANY_CASE] = "field"
    tolerance: Annotated[Number, Field(gt=0)] | None = None
    batch: Annotated[Count, Field(le=1024)] = 1
    candidates: Annotated[Count, Field(le=1000)] = 1
    inner_product: Annotated[Literal["weighted", "euclidean"], ANY_CASE] = "weighted"
    certify: bool = True
    pilot: bool | Annotated[Literal["auto"], ANY_CASE] = "auto"
    interpolation_tolerance: Fraction = 1e-7
    max_interpolation_terms: Annotated[Count, Field(le=1000)] = 150

    @model_validator(mode="before")
    @classmethod
    def _note_whether_dimension_is_stated(cls, value: Any) -> Any:
        """Tell a `max_dimension` that the user gave from the default, as outputs have another.

        A stored problem has the default filled in, so it carries the answer in a key of its own.
        That key counts only while the value is the default: any other was stated.
        """
        if not isinstance(value, dict):
            return value
        if value.get("max_dimension", _MAX_DIMENSION_FOR_FIELD) != _MAX_DIMENSION_FOR_FIELD:
            is_stated = True
        else:
            is_stated = value.get("max_dimension_stated", "max_dimension" in value)
        return value | {"max_dimension_stated": is_stated}

    @property
    def states_output_tolerance(self) -> bool:
        """If not, the default follows an output's accuracy."""
        return "output_tolerance" in self.model_fields_set

    @property
    def max_output_dimension(self) -> int:
        """The limit on each basis, in training by the outputs."""
        return self.max_dimension if self.max_dimension_stated else _MAX_DIMENSION_FOR_OUTPUTS


class ProblemFile(Table):
    """A whole problem file."""

    title: str = ""
    accuracy: Fraction | None = None
    parameters: Annotated[dict[str, ParameterTable], Field(max_length=500)] = {}
    groups: Annotated[Count, Field(le=MOST_GROUPS)] | None = None
    library: str | dict[str, str] | None = None
    library_data: dict[str, Any] | None = None  # Filled in by `libraries.embedding`.
    mesh: MeshTable
    angles: AnglesTable = Field(default_factory=AnglesTable)
    region: Annotated[list[RegionTable], Field(min_length=1)]
    boundary: BoundaryTable = Field(default_factory=BoundaryTable)
    output: list[OutputTable] = []
    solver: SolverTable = Field(default_factory=SolverTable)
    training: TrainingTable = Field(default_factory=TrainingTable)


# The kind of table under each key that holds one, or a list or table of them.
TABLES: dict[str, type[Table]] = {
    "parameters": ParameterTable,
    "mesh": MeshTable,
    "angles": AnglesTable,
    "region": RegionTable,
    "boundary": BoundaryTable,
    "output": OutputTable,
    "solver": SolverTable,
    "training": TrainingTable,
    **dict.fromkeys(SIDES, SideTable),
}


def table_at(path: tuple[Any, ...]) -> type[Table]:
    """The kind of the innermost table on a path of keys and indices, such as ("region", 0)."""
    if path and path[0] == "parameters":
        # What follows is a name that the user chose, which may well be "left" or "mesh".
        return ParameterTable if len(path) > 1 else ProblemFile
    for key in reversed(path):
        if key in TABLES:
            return TABLES[key]
    return ProblemFile
