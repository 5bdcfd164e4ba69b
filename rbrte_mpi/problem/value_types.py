"""The kinds of value in a problem file, as types that pydantic checks.

Each type brings the forms that users may write to one plain form, which `Problem.to_dict` returns
and fingerprints digest. So a change in that form stops saved work from resuming. Expressions stay
text here: `scope` parses them, once the parameters' names are known.

A validator raises ValueError with the cause alone, and `loading` puts the key in front of it.
"""

import math
from typing import Annotated, Any

from pydantic import BeforeValidator, Field

from rbrte_mpi.errors import InputError
from rbrte_mpi.problem.expressions.parser import parse

# Far beyond any count that could run, yet well within a 64-bit integer.
_LARGEST_COUNT = 10**12


def _not_boolean(value: Any) -> Any:
    """Python, and so pydantic, would take true and false for 1 and 0."""
    if isinstance(value, bool):
        raise ValueError("expected a number, not true or false")
    return value


def _constant(value: Any) -> Any:
    """The value of an expression without names, such as "1/3". Pydantic judges all else."""
    if not isinstance(value, str):
        return _not_boolean(value)
    try:
        return parse(value, ()).value
    except InputError:
        return value


def _formula(value: Any) -> str:
    """A number or an expression, as text."""
    if not isinstance(_not_boolean(value), int | float | str):
        raise ValueError("expected a number, or an expression in quotes")
    return str(value)


def _number_or_formula(value: Any) -> float | str:
    """A number stays one, so that a large table of them is never parsed."""
    text = _formula(value)
    try:
        number = float(text)
    except ValueError:
        return text
    if not math.isfinite(number):
        raise ValueError(f"expected a finite number, but got {value!r:.60}")
    return number


def _by_group(value: Any) -> Any:
    """One value for all groups, a list, or a table by group number."""
    if isinstance(value, list | tuple):
        return [_number_or_formula(entry) for entry in value]
    if isinstance(value, dict):
        return {str(group): _number_or_formula(entry) for group, entry in value.items()}
    return _formula(value)


def _transfers(value: Any) -> Any:
    """Like `_by_group`, but each group's entry may be a row in those forms too."""
    if isinstance(value, list | tuple):
        return [_row(entry) for entry in value]
    if isinstance(value, dict):
        return {str(group): _row(entry) for group, entry in value.items()}
    return _formula(value)


def _row(value: Any) -> Any:
    if isinstance(value, list | tuple | dict):
        return _by_group(value)
    return _number_or_formula(value)


def _phase(value: Any) -> Any:
    """A phase function's name, or a table with the one key `henyey_greenstein` or `legendre`."""
    if _lower_case(value) in ("isotropic", "rayleigh"):
        return value.lower()
    keys = list(value) if isinstance(value, dict) else []
    if keys == ["henyey_greenstein"]:
        return {"henyey_greenstein": _number_or_formula(value["henyey_greenstein"])}
    if keys == ["legendre"] and isinstance(value["legendre"], list | tuple) and value["legendre"]:
        return {"legendre": [_number_or_formula(moment) for moment in value["legendre"]]}
    raise ValueError(
        'expected "isotropic", "rayleigh", { henyey_greenstein = g } or { legendre = [1, ...] }, '
        f"but got {value!r:.60}"
    )


def _material_names(value: Any) -> Any:
    if isinstance(value, dict) and value:
        return {str(name): _formula(factor) for name, factor in value.items()}
    if not isinstance(value, str):
        raise ValueError("expected a material's name, or a table of names and their factors")
    return value


def _listed(value: Any) -> Any:
    """A single value stands for a list of one. A table is passed on, for pydantic to refuse."""
    return value if isinstance(value, list | tuple | dict) else [value]


def _boxes(value: Any) -> Any:
    """A single box stands for a list of one."""
    is_list = isinstance(value, list | tuple) and len(value) > 0
    if is_list and isinstance(value[0], int | float | str):
        return [value]
    return value


def _lower_case(value: Any) -> Any:
    return value.lower() if isinstance(value, str) else value


def _side_table(value: Any) -> Any:
    """The words "vacuum" and "reflecting" stand for tables."""
    if isinstance(value, dict):
        return value
    if _lower_case(value) == "vacuum":
        return {}
    if _lower_case(value) == "reflecting":
        return {"reflecting": True}
    raise ValueError(
        f'expected "vacuum", "reflecting" or a table of inflow, beam, diffuse (Lambertian), '
        f"specular or refractive_index, but got {value!r}"
    )


# These go with a type in `Annotated`.
ANY_CASE = BeforeValidator(_lower_case)
WORD_OR_TABLE = BeforeValidator(_side_table)

# Constants, which cannot depend on the parameters.
Number = Annotated[float, BeforeValidator(_constant), Field(allow_inf_nan=False)]
NonNegative = Annotated[Number, Field(ge=0)]
Fraction = Annotated[Number, Field(gt=0, lt=1)]
Numbers = Annotated[list[Number], BeforeValidator(_listed)]
Range = Annotated[list[Number], Field(min_length=2, max_length=2)]
Whole = Annotated[int, BeforeValidator(_not_boolean)]
Count = Annotated[Whole, Field(ge=1, le=_LARGEST_COUNT)]
Counts = Annotated[list[Count], BeforeValidator(_listed)]

# Values that may be expressions.
Formula = Annotated[str, BeforeValidator(_formula)]
Value = Annotated[Any, BeforeValidator(_number_or_formula)]  # A float, or an expression's text.
Values = Annotated[list[Value], BeforeValidator(_listed)]
Breaks = Annotated[list[Value], Field(min_length=2)]
Boxes = Annotated[list[list[Value]], BeforeValidator(_boxes), Field(min_length=1)]
ByGroup = Annotated[Any, BeforeValidator(_by_group)]
Transfers = Annotated[Any, BeforeValidator(_transfers)]
PhaseFunction = Annotated[Any, BeforeValidator(_phase)]
MaterialNames = Annotated[Any, BeforeValidator(_material_names)]
