"""Pictures of a solution and of a model."""

import numpy as np

from rbrte_mpi.io.atomic import FilePath
from rbrte_mpi.io.figures import caption, draw_decay, draw_picks, draw_scalar_flux, panels
from rbrte_mpi.io.model_file import ModelRecord
from rbrte_mpi.io.solution_file import SolutionRecord


def draw_solution(path: FilePath, record: SolutionRecord) -> None:
    title = caption(record.problem["title"], record.summary["parameters"])
    with panels(path, 1, title, size=(6.4, 4.4)) as (axes,):
        draw_scalar_flux(axes, record.mesh, record.scalar_flux)


def draw_model(path: FilePath, record: ModelRecord) -> None:
    steps = record.history.steps
    curves = {
        "largest residual": [step.largest_residual for step in steps],
        "largest bound / norm": [step.largest_relative_bound for step in steps],
        "error at the next pick": [step.training_error for step in steps],
        "spectral ratio": [step.spectral_ratio for step in steps],
    }
    title = f"{record.problem['title']} ({record.problem['training']['method']})".strip()
    with panels(path, 2, title, size=(5.2, 4)) as (decay, picks):
        draw_decay(decay, curves)
        draw_picks(picks, record.box.ranges, np.array([step.parameters for step in steps]))
        decay.set_title("convergence")
        picks.set_title("greedy picks" + ", in the first two parameters" * (len(record.box) > 2))
