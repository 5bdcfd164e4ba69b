"""Draw whatever a user has: a problem, a solution or a model, or the file of one.

This module finds out which it is. The drawing itself is in `pictures`.
"""

import math
import os
from collections.abc import Mapping

from rbrte_mpi.api.accuracy_diagnostics import judged_names
from rbrte_mpi.api.model import Model
from rbrte_mpi.api.solution import Solution
from rbrte_mpi.digits import with_error
from rbrte_mpi.errors import InputError
from rbrte_mpi.files.atomic import HDF5_SUFFIXES, PICTURE_SUFFIXES, FilePath, check_output, suffix
from rbrte_mpi.files.hdf5 import is_hdf5
from rbrte_mpi.pictures.figures import caption, left_out
from rbrte_mpi.pictures.problems import draw_problem
from rbrte_mpi.pictures.results import draw_model, draw_solution
from rbrte_mpi.problem.loading import Source, load_problem
from rbrte_mpi.problem.problem import Problem
from rbrte_mpi.storage.hdf5 import kind_of, reading
from rbrte_mpi.storage.model_file import ModelRecord, read_model
from rbrte_mpi.storage.solution_file import SolutionRecord, read_solution

_MOST_IN_TITLE = 4  # Outputs.


def plot(subject: Source | Solution | Model, path: FilePath) -> None:
    """Draw a problem, a solution or a model, or the file of one, to a picture. Not collective."""
    if isinstance(subject, str | os.PathLike):
        check_output(path, PICTURE_SUFFIXES, [subject])
        _plot_file(path, subject)
        return
    check_output(path, PICTURE_SUFFIXES)
    if isinstance(subject, Model):
        _plot_model(path, subject._record)
    elif isinstance(subject, Solution):
        _plot_solution(path, subject._record)
    elif isinstance(subject, Mapping | Problem):
        draw_problem(path, load_problem(subject))
    else:
        raise InputError(f"only a problem, a solution or a model can be drawn, not {subject!r:.60}")


def _plot_file(path: FilePath, source: FilePath) -> None:
    """`source` is one of our HDF5 files, or else a problem's file or an example's name."""
    # The suffix counts too, so that a missing or damaged HDF5 file is reported as such.
    if not is_hdf5(source) and suffix(source) not in HDF5_SUFFIXES:
        draw_problem(path, load_problem(source))
        return
    with reading(source) as file:
        kind = kind_of(file)
    if kind == "model":
        _plot_model(path, read_model(source))
    elif kind == "solution":
        _plot_solution(path, read_solution(source))
    else:
        raise InputError(f"{source}: only a problem, a solution or a model can be drawn")


def _listed(heading: str, texts: dict[str, str], joint: str) -> str:
    """A further line for a title, with a text for each of the first few outputs."""
    if not texts:
        return ""
    shown = [f"{name}{joint}{text}" for name, text in texts.items()][:_MOST_IN_TITLE]
    more = left_out(len(texts), len(shown), "outputs")
    return f"\n{', '.join(shown)} ({heading}){more}"


def _plot_model(path: FilePath, record: ModelRecord) -> None:
    title = f"{record.problem['title']} ({record.problem['training']['method']})".strip()
    # What each output has reached over its tolerance, if it has one and could be checked.
    excesses = [
        output["reached"] / output["tolerance"]
        for output in record.outputs.values()
        if output["tolerance"] and output["reached"]
    ]
    if record.accuracy is not None:
        largest = record.accuracy.survey.relative_errors().max(axis=0)
        errors = {name: f"{x:.2g}" for name, x in zip(judged_names(record), largest, strict=True)}
        title += _listed("largest relative discretisation error", errors, ": ")
    draw_model(path, title, record.box, record.history, max(excesses, default=math.nan))


def _plot_solution(path: FilePath, record: SolutionRecord) -> None:
    title = caption(record.problem["title"], record.summary["parameters"])
    summary = record.summary
    values = {"flux_integral": summary["flux_integral"], **summary["outputs"]}
    estimated = {
        name: with_error(values[name], error)
        for name, error in summary.get("discretization_errors", {}).items()  # Old files have none.
        if error is not None
    }
    title += _listed("± estimated discretisation error", estimated, " = ")
    draw_solution(path, title, record.mesh, record.scalar_flux)
