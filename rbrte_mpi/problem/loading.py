"""From a name, a file or a dict to a checked problem."""

import os
import re
import tomllib
from collections.abc import Mapping
from pathlib import Path
from typing import Any

import numpy as np
import pydantic

from rbrte_mpi.arguments import labelled_items, named_values, path_argument
from rbrte_mpi.errors import InputError, blaming, suggestion
from rbrte_mpi.files.text import read_text
from rbrte_mpi.problem.admissibility import check_admissible
from rbrte_mpi.problem.catalog import example_names, example_path
from rbrte_mpi.problem.libraries.embedding import embedded
from rbrte_mpi.problem.limits import clipped, is_within
from rbrte_mpi.problem.overrides import override
from rbrte_mpi.problem.problem import Problem
from rbrte_mpi.problem.schema import ProblemFile, table_at

Source = str | os.PathLike[str] | Mapping[str, Any] | Problem
_SLIPS = {
    r"[“”‘’]": '; use straight quotes (")',
    r"^\[+(region|output)\]": "; each region and output starts with two brackets, as in [[region]]",
    r"=\s*\d+,\d": "; use a decimal point, and brackets around a list",
    r"^\w+\s*=[^\"'\[{]*[a-zA-Z*/(]": '; put an expression or a word in quotes, as in "2 * mu"',
}

_OTHER_CODES = {
    **dict.fromkeys(("mu_a", "mua", "sigma_a"), "write absorption"),
    **dict.fromkeys(("mu_s", "mus", "sigma_s"), "write scattering"),
    **dict.fromkeys(("g", "anisotropy", "asymmetry"), "write phase = { henyey_greenstein = ... }"),
    **dict.fromkeys(("n", "refractive_index"), "all regions share one index, given in [boundary]"),
    **dict.fromkeys(("albedo", "ssa", "omega"), "write total, and scattering = albedo * total"),
}


def load_problem(source: Source, overrides: Mapping[str, Any] | None = None) -> Problem:
    """Read and check a problem: an example's name, a TOML file, a dict or another problem.

    `overrides` maps dotted keys to new values, as in `{"mesh.nx": 35}`. Not collective.
    """
    overrides = {} if overrides is None else named_values(overrides, "overrides")
    if isinstance(source, Problem):
        if not overrides:
            return source
        origin, data = source.origin, source.to_dict()
    elif isinstance(source, Mapping):
        origin, data = "problem", _plain_copy(source)
    else:
        origin = path_argument(source, "the problem", "an example's name, a path or a dict")
        data = _read(origin)
    with blaming(origin):
        for key, value in overrides.items():
            with blaming(key):
                override(data, key, _plain_copy(value))
        file = _with_first_point_clipped(_validate(data))
        problem = Problem(embedded(file), origin)
        check_admissible(problem)
    return problem


def stored_problem(data: dict[str, Any], origin: str) -> Problem:
    """The problem in a model file, whose values were checked before it was trained."""
    with blaming(origin):
        return Problem(_validate(data), origin)


def _with_first_point_clipped(file: ProblemFile) -> ProblemFile:
    """Move `training.first` onto the end of any range that it passes by round-off.

    A coefficient such as sqrt(a) may have no value beyond. Larger faults are left for
    `check_consistency` to name.
    """
    stated = file.training.first
    if stated is None or len(stated) != len(file.parameters):
        return file
    first = []
    for value, parameter in zip(stated, file.parameters.values(), strict=True):
        is_allowed = is_within(value, *parameter.range)
        first.append(clipped(value, *parameter.range) if is_allowed else value)
    training = file.training.model_copy(update={"first": first})
    return file.model_copy(update={"training": training})


def _plain_copy(value: Any) -> Any:
    if isinstance(value, Mapping):
        return {key: _plain_copy(entry) for key, entry in value.items()}
    if isinstance(value, list | tuple):
        return [_plain_copy(entry) for entry in value]
    if (pairs := labelled_items(value)) is not None:
        return _plain_copy(dict(pairs))
    if hasattr(value, "__array__"):
        return np.asarray(value).tolist()
    return os.fspath(value) if isinstance(value, os.PathLike) else value


def _read(name: str) -> dict[str, Any]:
    path = Path(name)
    if name in example_names() and not path.is_file():
        path = example_path(name)
    elif not path.exists():
        hint = "" if path.suffix else f" or example; {suggestion(name, example_names())}"
        raise InputError(f"{name}: there is no such file{hint}")
    text = read_text(path).replace("\xa0", " ")
    try:
        data = tomllib.loads(text)
    except tomllib.TOMLDecodeError as error:
        raise InputError(f"{name}: not valid TOML: {error}{_toml_hint(text, error)}") from error
    except RecursionError as error:
        raise InputError(f"{name}: its lists are nested too deeply") from error
    training = data.get("training")
    if isinstance(training, dict) and isinstance(training.get("file"), str):
        training["file"] = str(path.parent.absolute() / training["file"])
    if isinstance(library := data.get("library"), str):
        data["library"] = str(path.parent.absolute() / library)
    for name, own in library.items() if isinstance(library, dict) else ():
        data["library"][name] = str(path.parent.absolute() / own) if isinstance(own, str) else own
    return data


def _toml_hint(text: str, error: Exception) -> str:
    """The line at fault, and the remedy if it is a common slip."""
    place = re.search(r"at line (\d+)", str(error))
    if place is None:
        return ""
    line = text.split("\n")[int(place[1]) - 1].strip()
    remedies = (remedy for slip, remedy in _SLIPS.items() if re.search(slip, line))
    return f": {line[:80]!r}{next(remedies, '')}"


def _validate(data: dict[str, Any]) -> ProblemFile:
    try:
        return ProblemFile.model_validate(data)
    except pydantic.ValidationError as error:
        # A misspelt key also shows as a missing one, and the spelling is the cause.
        fault = min(error.errors(), key=lambda fault: fault["type"] != "extra_forbidden")
        raise InputError(_explain(fault, data)) from None


def _explain(fault: Any, data: Any) -> str:
    path, kind = fault["loc"], fault["type"]
    key = ""
    for step in path:
        if isinstance(step, str):
            key += f".{step}"
            data = data.get(step) if isinstance(data, dict) else None
        elif isinstance(data, list):  # A single value stands for a list of one, and has no index.
            key += f"[{step}]"
            data = data[step]
    if kind == "extra_forbidden" and len(path) > 1 and path[-1] in ProblemFile.model_fields:
        cause = "unknown key here; move it to the top of the file, above every [table]"
    elif kind == "extra_forbidden" and path[0] == "region" and path[-1] in _OTHER_CODES:
        cause = f"unknown key; {_OTHER_CODES[path[-1]]}"
    elif kind == "float_parsing":
        cause = f"must be a plain number, but is {fault['input']!r:.60}"
    elif kind == "extra_forbidden":
        cause = f"unknown key; {suggestion(path[-1], table_at(path[:-1]).model_fields)}"
    elif kind == "missing":
        cause = "this key is required"
    elif kind == "value_error":
        cause = str(fault["ctx"]["error"])
    elif kind == "list_type" and path[-1] in ("region", "output"):
        cause = f"write [[{path[-1]}]], with two brackets"
    elif path[0] == "library":
        key, cause = ".library", "expected a path, or a table of names and paths"
    elif kind == "model_type":
        cause = "expected a table of keys"
    elif path[0] == "parameters" and path[2:] == ("range",):
        key, cause = key.removesuffix(".range"), "expected a range [low, high]"
    else:
        cause = f"{fault['msg'].replace('Input should', 'should')}, but is {fault['input']!r:.60}"
    return f"{key[1:]}: {cause}"
