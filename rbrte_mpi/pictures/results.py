"""Pictures of a solution and of a model."""

import numpy as np

from rbrte_mpi.arrays import Floats
from rbrte_mpi.discretization.mesh import Mesh
from rbrte_mpi.files.atomic import FilePath
from rbrte_mpi.pictures.figures import draw_decay, draw_picks, draw_scalar_flux, panels
from rbrte_mpi.problem.parameters import ParameterBox
from rbrte_mpi.reduction.history import History


def draw_solution(path: FilePath, title: str, mesh: Mesh, scalar_flux: Floats) -> None:
    with panels(path, 1, title, size=(6.4, 4.4)) as (axes,):
        draw_scalar_flux(axes, mesh, scalar_flux)


def draw_model(path: FilePath, title: str, box: ParameterBox, history: History) -> None:
    steps = history.steps
    curves = {
        "largest residual": [step.largest_residual for step in steps],
        "largest bound / norm": [step.largest_relative_bound for step in steps],
        "error at the next pick": [step.training_error for step in steps],
        "spectral ratio": [step.spectral_ratio for step in steps],
    }
    with panels(path, 2 + bool(history.corrected), title, size=(5.2, 4)) as (decay, picks, *more):
        for axes in more:
            excesses = [step.largest_excess for step in history.adjoint_steps]
            draw_decay(axes, {"worst output, before each step": excesses}, "bound / tolerance")
            axes.axhline(1, color="k", ls=":")
            axes.set(title="outputs", xlabel="adjoint dimension")
        draw_decay(decay, curves)
        draw_picks(picks, box.ranges, np.array([step.parameters for step in steps]))
        for is_log, set_scale in zip(
            box.is_log | box.is_wide, (picks.set_xscale, picks.set_yscale), strict=False
        ):
            set_scale("log" if is_log else "linear")
        decay.set_title("convergence")
        picks.set_title("greedy picks" + ", in the first two parameters" * (len(box) > 2))
