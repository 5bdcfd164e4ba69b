"""From an example's name, a file or a dict to a checked problem.

The package's docstring lists the steps. No function here is collective.
"""

import os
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
from rbrte_mpi.problem.discretization import Discretization
from rbrte_mpi.problem.explanations import explain_schema_error, explain_toml_error
from rbrte_mpi.problem.libraries.embedding import embedded
from rbrte_mpi.problem.limits import clipped, is_within
from rbrte_mpi.problem.overrides import override
from rbrte_mpi.problem.problem import Problem
from rbrte_mpi.problem.schema import ProblemFile

Source = str | os.PathLike[str] | Mapping[str, Any] | Problem


def load_problem(source: Source, overrides: Mapping[str, Any] | None = None) -> Problem:
    """Read and check a problem: an example's name, a TOML file, a dict or another problem.

    `overrides` maps dotted keys to new values, as in `{"mesh.nx": 35}`. Not collective.
    """
    overrides = {} if overrides is None else named_values(overrides, "overrides")
    # `origin` is what messages call the problem.
    if isinstance(source, Problem):
        if not overrides:
            return source
        origin = source.origin
        data = source.to_dict()
        if not source.file.training.states_output_tolerance:
            data["training"].pop("output_tolerance", None)  # An override may bring an accuracy.
    elif isinstance(source, Mapping):
        origin = "problem"
        data = _plain_copy(source)
    else:
        origin = path_argument(source, "the problem", "an example's name, a path or a dict")
        data = _read(origin)

    with blaming(origin):
        for key, value in overrides.items():
            with blaming(key):
                override(data, key, _plain_copy(value))
        file = _with_first_point_clipped(_validate(data))
        # What it uses of its libraries is copied in, so a stored model does not need their files.
        problem = Problem(embedded(file), origin)
        check_admissible(problem)
    return problem


def stored_problem(
    data: dict[str, Any], origin: str, discretization: dict[str, Any] | None = None
) -> Problem:
    """The problem in a model file, whose values were checked before it was trained.

    `discretization` has the tables that were chosen for its accuracy, if it has one.
    """
    with blaming(origin):
        chosen = None if discretization is None else Discretization.from_dict(discretization)
        return Problem(_validate(data), origin, chosen)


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
    """A deep copy in the types that TOML has, so that overrides leave the caller's data alone.

    Tuples and arrays become lists, paths become text, and labelled values such as a pandas Series
    become dicts.
    """
    if isinstance(value, Mapping):
        return {key: _plain_copy(entry) for key, entry in value.items()}
    if isinstance(value, list | tuple):
        return [_plain_copy(entry) for entry in value]
    labelled = labelled_items(value)
    if labelled is not None:
        return _plain_copy(dict(labelled))
    if hasattr(value, "__array__"):
        return np.asarray(value).tolist()
    if isinstance(value, os.PathLike):
        return os.fspath(value)
    return value


def _locate(name: str) -> Path:
    """The file of this name or, if there is none, the example."""
    path = Path(name)
    if name in example_names() and not path.is_file():
        return example_path(name)
    if path.exists():
        return path
    if path.suffix:
        raise InputError(f"{name}: there is no such file")
    raise InputError(
        f"{name}: there is no such file or example; {suggestion(name, example_names())}"
    )


def _read(name: str) -> dict[str, Any]:
    """The tables of a problem file or an example, unchecked."""
    path = _locate(name)
    # Text that is pasted from a web page has no-break spaces, which TOML does not take as blanks.
    text = read_text(path).replace("\xa0", " ")
    try:
        data = tomllib.loads(text)
    except tomllib.TOMLDecodeError as error:
        raise InputError(f"{name}: {explain_toml_error(text, error)}") from error
    except RecursionError as error:
        raise InputError(f"{name}: its lists are nested too deeply") from error
    _make_paths_absolute(data, path.parent.absolute())
    return data


def _make_paths_absolute(data: dict[str, Any], folder: Path) -> None:
    """Take the files that a problem names as relative to its own folder, in place.

    A value of the wrong type is left for the schema to refuse.
    """
    training = data.get("training")
    if isinstance(training, dict) and isinstance(training.get("file"), str):
        training["file"] = str(folder / training["file"])

    library = data.get("library")
    if isinstance(library, str):
        data["library"] = str(folder / library)
    elif isinstance(library, dict):
        for name, path in library.items():
            if isinstance(path, str):
                library[name] = str(folder / path)


def _validate(data: dict[str, Any]) -> ProblemFile:
    """Check each key against the schema, and fill in the defaults."""
    try:
        return ProblemFile.model_validate(data)
    except pydantic.ValidationError as error:
        raise InputError(explain_schema_error(error, data)) from None
