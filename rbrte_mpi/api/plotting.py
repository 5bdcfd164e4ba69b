"""Draw whatever a user has: a problem, a solution or a model."""

import os
from typing import Any

from rbrte_mpi.api.model import Model
from rbrte_mpi.api.solution import Solution
from rbrte_mpi.errors import InputError
from rbrte_mpi.io.atomic import HDF5_SUFFIXES, PICTURE_SUFFIXES, FilePath, check_output, suffix
from rbrte_mpi.io.hdf5 import is_hdf5, kind_of, reading
from rbrte_mpi.io.model_file import read_model
from rbrte_mpi.io.problem_picture import draw_problem
from rbrte_mpi.io.result_pictures import draw_model, draw_solution
from rbrte_mpi.io.solution_file import read_solution
from rbrte_mpi.problem.loading import Source, load_problem


def plot(subject: Source | Solution | Model, path: FilePath) -> None:
    """Draw a problem, a solution or a model, or the file of one, to a picture. Not collective."""
    source: Any = subject if isinstance(subject, str | os.PathLike) else None
    check_output(path, PICTURE_SUFFIXES, [source])
    if isinstance(subject, Model):
        draw_model(path, subject._record)
    elif isinstance(subject, Solution):
        draw_solution(path, subject._record)
    elif source is None or not (is_hdf5(source) or suffix(source) in HDF5_SUFFIXES):
        draw_problem(path, load_problem(subject))
    else:
        with reading(source) as file:
            kind = kind_of(file)
        if kind == "model":
            draw_model(path, read_model(source))
        elif kind == "solution":
            draw_solution(path, read_solution(source))
        else:
            raise InputError(f"{source}: only a problem, a solution or a model can be drawn")
