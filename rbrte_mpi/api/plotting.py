"""Draw whatever a user has: a problem, a solution or a model."""

import math
import os
from collections.abc import Mapping
from typing import Any

from rbrte_mpi.api.model import Model
from rbrte_mpi.api.solution import Solution
from rbrte_mpi.errors import InputError
from rbrte_mpi.files.atomic import HDF5_SUFFIXES, PICTURE_SUFFIXES, FilePath, check_output, suffix
from rbrte_mpi.files.hdf5 import is_hdf5
from rbrte_mpi.pictures.figures import caption
from rbrte_mpi.pictures.problems import draw_problem
from rbrte_mpi.pictures.results import draw_model, draw_solution
from rbrte_mpi.problem.loading import Source, load_problem
from rbrte_mpi.problem.problem import Problem
from rbrte_mpi.storage.hdf5 import kind_of, reading
from rbrte_mpi.storage.model_file import ModelRecord, read_model
from rbrte_mpi.storage.solution_file import SolutionRecord, read_solution


def _plot_model(path: FilePath, record: ModelRecord) -> None:
    title = f"{record.problem['title']} ({record.problem['training']['method']})".strip()
    asked = [x for x in record.outputs.values() if x["tolerance"] and x["reached"]]
    reached = max((x["reached"] / x["tolerance"] for x in asked), default=math.nan)
    draw_model(path, title, record.box, record.history, reached)


def _plot_solution(path: FilePath, record: SolutionRecord) -> None:
    title = caption(record.problem["title"], record.summary["parameters"])
    draw_solution(path, title, record.mesh, record.scalar_flux)


def plot(subject: Source | Solution | Model, path: FilePath) -> None:
    """Draw a problem, a solution or a model, or the file of one, to a picture. Not collective."""
    source: Any = subject if isinstance(subject, str | os.PathLike) else None
    check_output(path, PICTURE_SUFFIXES, [source])
    if isinstance(subject, Model):
        _plot_model(path, subject._record)
    elif isinstance(subject, Solution):
        _plot_solution(path, subject._record)
    elif source is None and not isinstance(subject, Mapping | Problem):
        raise InputError(f"only a problem, a solution or a model can be drawn, not {subject!r:.60}")
    elif source is None or not (is_hdf5(source) or suffix(source) in HDF5_SUFFIXES):
        draw_problem(path, load_problem(subject))
    else:
        with reading(source) as file:
            kind = kind_of(file)
        if kind == "model":
            _plot_model(path, read_model(source))
        elif kind == "solution":
            _plot_solution(path, read_solution(source))
        else:
            raise InputError(f"{source}: only a problem, a solution or a model can be drawn")
