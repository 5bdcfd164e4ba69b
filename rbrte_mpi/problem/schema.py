"""The keys of a problem file, their types and their defaults."""

import math
from contextlib import suppress
from functools import partial
from typing import Annotated, Any, ClassVar, Literal, Self

from pydantic import (
    BaseModel,
    BeforeValidator,
    ConfigDict,
    Field,
    model_serializer,
    model_validator,
)

from rbrte_mpi.errors import InputError
from rbrte_mpi.problem.expressions.parser import parse

SIDES = ("left", "right", "bottom", "top", "back", "front")  # Side 2a + e is end e of axis a.
MOST_GROUPS = 2000
_FIELD_DIMENSION, _OUTPUT_DIMENSION = 60, 150


def _plain(value: Any) -> Any:
    if isinstance(value, bool):
        raise ValueError("expected a number, not true or false")
    return value


def _constant(value: Any) -> Any:
    with suppress(InputError):
        return parse(value, ()).value if isinstance(value, str) else _plain(value)
    return value


def _formula(value: Any) -> str:
    if isinstance(_plain(value), int | float | str):
        return str(value)
    raise ValueError("expected a number, or an expression in quotes")


def _value(value: Any) -> float | str:
    """A number stays one, so that a large table of them is never parsed."""
    try:
        number = float(_formula(value))
    except ValueError:
        return _formula(value)
    if not math.isfinite(number):
        raise ValueError(f"expected a finite number, but got {value!r:.60}")
    return number


def _by_group(value: Any, depth: int = 1) -> Any:
    """One value for all groups, a list, or a table by group number."""

    def entry(item: Any) -> Any:
        is_nested = depth > 1 and isinstance(item, list | tuple | dict)
        return _by_group(item) if is_nested else _value(item)

    if isinstance(value, list | tuple):
        return [entry(item) for item in value]
    if isinstance(value, dict):
        return {str(group): entry(item) for group, item in value.items()}
    return _formula(value)


def _phase(value: Any) -> Any:
    if _lower_case(value) in ("isotropic", "rayleigh"):
        return value.lower()
    if isinstance(value, dict) and list(value) == ["henyey_greenstein"]:
        return {"henyey_greenstein": _value(value["henyey_greenstein"])}
    moments = value.get("legendre") if isinstance(value, dict) and len(value) == 1 else None
    if isinstance(moments, list | tuple) and moments:
        return {"legendre": [_value(moment) for moment in moments]}
    raise ValueError(
        'expected "isotropic", "rayleigh", { henyey_greenstein = g } or { legendre = [1, ...] }, '
        f"but got {value!r:.60}"
    )


def _mixture(value: Any) -> Any:
    if isinstance(value, dict) and value:
        return {str(name): _formula(factor) for name, factor in value.items()}
    if not isinstance(value, str):
        raise ValueError("expected a material's name, or a table of names and their factors")
    return value


def _listed(value: Any) -> Any:
    return value if isinstance(value, list | tuple | dict) else [value]


def _boxes(value: Any) -> Any:
    is_one_box = (
        isinstance(value, list | tuple) and value and isinstance(value[0], int | float | str)
    )
    return [value] if is_one_box else value


def _lower_case(value: Any) -> Any:
    return value.lower() if isinstance(value, str) else value


def _side(value: Any) -> Any:
    if isinstance(value, dict):
        return value
    if _lower_case(value) in ("vacuum", "reflecting"):
        return {"reflecting": True} if value.lower() == "reflecting" else {}
    raise ValueError(
        f'expected "vacuum", "reflecting" or a table of inflow, beam, diffuse (Lambertian), '
        f"specular or refractive_index, but got {value!r}"
    )


Number = Annotated[float, BeforeValidator(_constant), Field(allow_inf_nan=False)]
Fraction = Annotated[Number, Field(gt=0, lt=1)]
Count = Annotated[int, BeforeValidator(_plain), Field(ge=1, le=10**12)]
Counts = Annotated[list[Count], BeforeValidator(_listed)]
Numbers = Annotated[list[Number], BeforeValidator(_listed)]
Formula = Annotated[str, BeforeValidator(_formula)]
Value = Annotated[Any, BeforeValidator(_value)]  # A float, or an expression's text.
Values = Annotated[list[Value], BeforeValidator(_listed)]
Breaks = Annotated[list[Value], Field(min_length=2)]
ByGroup = Annotated[Any, BeforeValidator(_by_group)]
Transfers = Annotated[Any, BeforeValidator(partial(_by_group, depth=2))]
Boxes = Annotated[list[list[Value]], BeforeValidator(_boxes), Field(min_length=1)]
Word = BeforeValidator(_lower_case)


class Table(BaseModel):
    model_config = ConfigDict(extra="forbid", frozen=True, defer_build=True)
    alternatives: ClassVar[tuple[tuple[str, ...], ...]] = ()  # Keys that exclude each other.
    compatible: ClassVar[tuple[tuple[str, ...], ...]] = ()  # Those that only an override displaces.

    @model_validator(mode="after")
    def _one_of_each(self) -> Self:
        for keys in self.alternatives:
            given = [key for key in keys if getattr(self, key) not in (None, False)]
            if len(given) > 1 and keys not in self.compatible:
                raise ValueError(f"give only one of {' and '.join(given)}")
        return self


Range = Annotated[list[Number], Field(min_length=2, max_length=2)]


class ParameterTable(Table):
    range: Range
    scale: Annotated[Literal["linear", "log"], Word] | None = None
    default: Number | None = None

    @model_validator(mode="before")
    @classmethod
    def _bare_range(cls, value: Any) -> Any:
        return value if isinstance(value, dict) else {"range": value}

    @model_serializer
    def _as_stated(self) -> Any:
        stated = {key: value for key, value in self if value is not None}
        return stated if len(stated) > 1 else self.range


class MeshTable(Table):
    x: Breaks
    nx: Counts
    y: Breaks | None = None
    ny: Counts | None = None
    z: Breaks | None = None
    nz: Counts | None = None
    degree: Annotated[int, BeforeValidator(_plain), Field(ge=0, le=3)] = 1


class AnglesTable(Table):
    azimuthal: Annotated[Count, Field(le=100_000)] | None = None
    polar: Annotated[Count, Field(le=10_000)]
    rule: Annotated[Literal["gauss-legendre", "double-gauss"], Word] = "gauss-legendre"
    order: Annotated[int, BeforeValidator(_plain), Field(ge=0, le=10_000)] | None = None


class RegionTable(Table):
    alternatives = (("absorption", "total"), ("boxes", "where"), ("material", "total"))
    compatible = (("absorption", "total"),)
    name: str | None = None
    boxes: Boxes | None = None
    where: Formula | None = None
    scattering: Transfers = "0"
    phase: Annotated[Any, BeforeValidator(_phase)] | None = None
    absorption: ByGroup | None = None
    total: ByGroup | None = None
    source: ByGroup = "0"
    nu_fission: ByGroup | None = None
    chi: ByGroup | None = None
    material: Annotated[Any, BeforeValidator(_mixture)] | None = None
    density: Formula | None = None
    temperature: Value | None = None


class SideTable(Table):
    alternatives = (
        *(
            (key, "reflecting")
            for key in ("inflow", "beam", "diffuse", "specular", "refractive_index")
        ),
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


StatedSide = Annotated[SideTable, BeforeValidator(_side)]


class BoundaryTable(Table):
    left: StatedSide | None = None
    right: StatedSide | None = None
    bottom: StatedSide | None = None
    top: StatedSide | None = None
    back: StatedSide | None = None
    front: StatedSide | None = None


class OutputTable(Table):
    alternatives = (("boxes", "region"),)
    name: Annotated[str, Field(min_length=1)]
    kind: Annotated[
        Literal["mean", "integral", "absorption", "point", "leakage", "escape", "current"], Word
    ] = "mean"
    boxes: Boxes | None = None
    region: str | None = None
    at: Values | None = None
    side: Annotated[Literal["left", "right", "bottom", "top", "back", "front"], Word] | None = None
    plane: Annotated[dict[str, Value], Field(min_length=1, max_length=1)] | None = None
    sense: Annotated[Literal["+", "-", "net"], Word] | None = None
    groups: Annotated[Counts, Field(min_length=1)] | None = None
    weights: Values | None = None
    tolerance: Annotated[Number, Field(ge=0)] | None = None
    absolute_tolerance: Annotated[Number, Field(ge=0)] | None = None


class SolverTable(Table):
    method: Annotated[Literal["auto", "gmres", "source-iteration", "direct"], Word] = "auto"
    dsa: Annotated[Literal["mip", "consistent", "none"], Word] = "mip"
    tolerance: Fraction = 1e-12
    max_sweeps: Count = 500


class TrainingTable(Table):
    alternatives = (("points", "samples", "file"),)
    method: Annotated[Literal["g-l1", "g-res", "pg-l1", "pg-res"], Word] = "pg-res"
    points: Counts | None = None
    samples: Count | None = None
    file: str | None = None
    first: Numbers | None = None
    spectral_ratio: Annotated[Number, Field(ge=0, lt=1)] = 1e-9
    spectral_norm: Annotated[Literal["energy", "nuclear"], Word] = "energy"
    max_dimension: Count = _FIELD_DIMENSION
    max_dimension_stated: bool = True  # A stored problem has the default filled in.
    output_tolerance: Annotated[Number, Field(ge=0)] = 1e-3
    goal: Annotated[Literal["field", "outputs"], Word] = "field"
    tolerance: Annotated[Number, Field(gt=0)] | None = None
    batch: Annotated[Count, Field(le=1024)] = 1
    candidates: Annotated[Count, Field(le=1000)] = 1
    inner_product: Annotated[Literal["weighted", "euclidean"], Word] = "weighted"
    certify: bool = True
    interpolation_tolerance: Fraction = 1e-7
    max_interpolation_terms: Annotated[Count, Field(le=1000)] = 150

    @model_validator(mode="before")
    @classmethod
    def _remember_a_default(cls, value: Any) -> Any:
        if not isinstance(value, dict):
            return value
        is_default = value.get("max_dimension", _FIELD_DIMENSION) == _FIELD_DIMENSION
        was_stated = value.get("max_dimension_stated", "max_dimension" in value)
        return value | {"max_dimension_stated": was_stated if is_default else True}

    @property
    def max_output_dimension(self) -> int:
        """Of each basis, in training by the outputs."""
        return self.max_dimension if self.max_dimension_stated else _OUTPUT_DIMENSION


class ProblemFile(Table):
    title: str = ""
    parameters: Annotated[dict[str, ParameterTable], Field(max_length=500)] = {}
    groups: Annotated[Count, Field(le=MOST_GROUPS)] | None = None
    library: str | dict[str, str] | None = None
    library_data: dict[str, Any] | None = None  # What is used of it, so it is not needed again.
    mesh: MeshTable
    angles: AnglesTable
    region: Annotated[list[RegionTable], Field(min_length=1)]
    boundary: BoundaryTable = Field(default_factory=BoundaryTable)
    output: list[OutputTable] = []
    solver: SolverTable = Field(default_factory=SolverTable)
    training: TrainingTable = Field(default_factory=TrainingTable)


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
    """The kind of table that a path of keys and indices leads to."""
    if path[:1] == ("parameters",):
        return ParameterTable if len(path) > 1 else ProblemFile
    return next((TABLES[key] for key in reversed(path) if key in TABLES), ProblemFile)
