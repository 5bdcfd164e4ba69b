"""Pictures of a solution and of a model."""

from typing import Any

import numpy as np
from matplotlib.ticker import MaxNLocator

from rbrte_mpi.arrays import Floats
from rbrte_mpi.discretization.mesh import Mesh
from rbrte_mpi.files.atomic import FilePath
from rbrte_mpi.pictures.figures import draw_decay, draw_picks, draw_scalar_flux, panels
from rbrte_mpi.problem.parameters import ParameterBox
from rbrte_mpi.reduction.history import History


def _draw_spectrum(axes: Any, mesh: Mesh, means: Floats) -> None:
    """Of (groups, cells): over the domain, and where the flux is largest and least."""
    sums, edges = means.sum(axis=0), np.arange(len(means) + 1) + 0.5
    spectra = {"over the domain": means @ mesh.volumes}
    for cell in dict.fromkeys((sums.argmax(), np.where(sums > 0, sums, np.inf).argmin())):
        spectra[f"at {mesh.describe(int(cell))}"] = means[:, cell]
    for label, values in spectra.items():
        shares = values / (values.sum() or 1)
        axes.stairs(np.where(shares > 0, shares, np.nan), edges, baseline=None, label=label, lw=1.5)
    axes.set(xlabel="group, fastest first", ylabel="share of the scalar flux", title="spectrum")
    axes.set_xlim(edges[[0, -1]])
    axes.set_yscale("log" if (means > 0).any() else "linear")
    axes.xaxis.set_major_locator(MaxNLocator(integer=True))
    axes.legend(fontsize="small")
    axes.grid(alpha=0.3)


def draw_solution(path: FilePath, title: str, mesh: Mesh, scalar_flux: Floats) -> None:
    slices, has_groups = (2, 1, 0)[: 3 if mesh.dimension == 3 else 1], scalar_flux.ndim == 3
    count = len(slices) + has_groups
    with panels(
        path, count, title, 2 if count == 4 else 3, (6.4, 4.4) if count == 1 else (5, 4.2)
    ) as every:
        for axes, across in zip(every, slices, strict=False):
            draw_scalar_flux(axes, mesh, scalar_flux, across)
        if has_groups:
            _draw_spectrum(every[-1], mesh, scalar_flux[..., 0])


def draw_model(
    path: FilePath, title: str, box: ParameterBox, history: History, reached: float
) -> None:
    """`reached` is the finished model's largest bound of an output over its tolerance."""
    steps = history.steps
    curves = {
        "largest residual": [step.largest_residual for step in steps],
        "largest bound / norm": [step.largest_relative_bound for step in steps],
        "error at the next pick": [step.training_error for step in steps],
        "spectral ratio": [step.spectral_ratio for step in steps],
    }
    with panels(path, 2 + bool(history.corrected), title, size=(5.2, 4)) as (decay, picks, *more):
        for axes in more:
            excesses = [*(step.largest_excess for step in history.adjoint_steps), reached]
            draw_decay(axes, {"worst output": excesses}, "bound / tolerance", first=0)
            axes.axhline(1, color="k", ls=":")
            axes.set(title="outputs", xlabel="adjoint dimension")
        draw_decay(decay, curves)
        draw_picks(picks, box.ranges, np.array([step.parameters for step in steps]))
        for is_log, set_scale in zip(
            box.is_log | box.is_wide, (picks.set_xscale, picks.set_yscale), strict=False
        ):
            set_scale("log" if is_log else "linear")
        decay.set_title("convergence")
        picks.set_title("picks, from dark to light" + ", in two parameters" * (len(box) > 2))
