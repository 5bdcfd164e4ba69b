"""Write a problem as a file that states all its counts, and so is solved without a search."""

from typing import Any

import tomli_w

from rbrte_mpi.files.atomic import FilePath, replacing
from rbrte_mpi.problem.accuracy import reduction_tolerances
from rbrte_mpi.problem.problem import Problem


def write_with_counts(path: FilePath, problem: Problem, tables: dict[str, Any]) -> None:
    """`tables` are the `mesh` and the `angles`. They take the place of every accuracy.

    Keys that have their default are left out. Not collective.
    """
    file = problem.file
    data = file.model_dump(exclude_none=True, exclude_defaults=True) | tables
    data.pop("accuracy", None)
    if file.library:
        data.pop("library_data", None)  # It is read from the library again.
    # An accuracy also sets what training aims for, which must not get lost with it.
    for output, tolerance in zip(data.get("output", []), reduction_tolerances(file), strict=True):
        output.pop("accuracy", None)
        if tolerance != file.training.output_tolerance:
            output["tolerance"] = tolerance

    training = data.pop("training", {})
    training.pop("max_dimension_stated", None)
    if file.training.max_dimension_stated:
        training["max_dimension"] = file.training.max_dimension
    if training:
        data["training"] = training
    with replacing(path) as partial:
        partial.write_text(tomli_w.dumps(data), encoding="utf-8")
