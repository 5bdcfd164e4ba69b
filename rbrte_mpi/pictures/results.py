"""The picture of a solution, with its flux and spectrum, and that of a model, with its training."""

import numpy as np
from matplotlib.ticker import MaxNLocator

from rbrte_mpi.arrays import Floats
from rbrte_mpi.discretization.mesh import Mesh
from rbrte_mpi.files.atomic import FilePath
from rbrte_mpi.pictures.fields import SLICE_AXES, draw_scalar_flux
from rbrte_mpi.pictures.figures import (
    GRID_ALPHA,
    Panel,
    draw_decay,
    draw_picks,
    panels,
    positive_part,
)
from rbrte_mpi.problem.parameters import ParameterBox
from rbrte_mpi.reduction.history import History


def draw_solution(path: FilePath, title: str, mesh: Mesh, scalar_flux: Floats) -> None:
    """The scalar flux, in 3D on three slices, and with groups its spectrum too.

    `scalar_flux` has the DG coefficients, as (cells, basis) or (groups, cells, basis).
    """
    has_groups = scalar_flux.ndim == 3
    count = len(SLICE_AXES) if mesh.dimension == 3 else 1
    if has_groups:
        count += 1
    columns = 2 if count == 4 else 3
    size = (6.4, 4.4) if count == 1 else (5, 4.2)
    with panels(path, count, title, columns, size) as all_panels:
        if mesh.dimension == 3:
            for panel, across in zip(all_panels, SLICE_AXES, strict=False):
                draw_scalar_flux(panel, mesh, scalar_flux, across)
        else:
            draw_scalar_flux(all_panels[0], mesh, scalar_flux)
        if has_groups:
            _draw_spectrum(all_panels[-1], mesh, means=scalar_flux[..., 0])


def _draw_spectrum(panel: Panel, mesh: Mesh, means: Floats) -> None:
    """Each group's share of the flux: over the domain, and where the flux is largest and least.

    `means` is (groups, cells). Those two cells show how a shield changes the spectrum.
    """
    totals = means.sum(axis=0)
    brightest = int(totals.argmax())
    faintest = int(np.where(totals > 0, totals, np.inf).argmin())
    spectra = {"over the domain": means @ mesh.volumes}
    for cell in (brightest, faintest):
        spectra[f"at {mesh.describe(cell)}"] = means[:, cell]

    edges = np.arange(len(means) + 1) + 0.5  # Of the steps, which are centred on 1, 2, ...
    for label, spectrum in spectra.items():
        shares = spectrum / (spectrum.sum() or 1)
        panel.stairs(positive_part(shares), edges, baseline=None, label=label, lw=1.5)
    panel.set(xlabel="group, fastest first", ylabel="share of the scalar flux", title="spectrum")
    panel.set_xlim(edges[0], edges[-1])
    panel.set_yscale("log" if (means > 0).any() else "linear")
    panel.xaxis.set_major_locator(MaxNLocator(integer=True))
    panel.legend(fontsize="small")
    panel.grid(alpha=GRID_ALPHA)


def draw_model(
    path: FilePath, title: str, box: ParameterBox, history: History, reached: float
) -> None:
    """How the primal basis converged, where its picks lie, and what any adjoint basis gained.

    `reached` is the finished model's largest bound of an output over its tolerance.
    """
    count = 3 if history.corrected else 2
    with panels(path, count, title, size=(5.2, 4)) as all_panels:
        _draw_convergence(all_panels[0], history)
        _draw_primal_picks(all_panels[1], box, history)
        if history.corrected:
            _draw_output_bounds(all_panels[2], history, reached)


def _draw_convergence(panel: Panel, history: History) -> None:
    """The measures of error that each greedy step recorded."""
    steps = history.steps
    curves = {
        "largest residual": [step.largest_residual for step in steps],
        "largest bound / norm": [step.largest_relative_bound for step in steps],
        "error at the next pick": [step.training_error for step in steps],
        "spectral ratio": [step.spectral_ratio for step in steps],
    }
    draw_decay(panel, curves)
    panel.set_title("convergence")


def _draw_primal_picks(panel: Panel, box: ParameterBox, history: History) -> None:
    """The picks, on a log scale for each parameter that was sampled on one."""
    draw_picks(panel, box.ranges, np.array([step.parameters for step in history.steps]))
    scales = ["log" if is_log else "linear" for is_log in box.is_log | box.is_wide]
    panel.set_xscale(scales[0])
    if len(box) > 1:
        panel.set_yscale(scales[1])
    title = "picks, from dark to light"
    if len(box) > 2:
        title += ", in two parameters"
    panel.set_title(title)


def _draw_output_bounds(panel: Panel, history: History, reached: float) -> None:
    """The worst output's bound over its tolerance, which is met below the dotted line."""
    # Each step has recorded the value before it, so the curve starts at dimension 0.
    excesses = [step.largest_excess for step in history.adjoint_steps]
    excesses.append(reached)
    draw_decay(panel, {"worst output": excesses}, "bound / tolerance", first=0)
    panel.axhline(1, color="k", ls=":")
    panel.set(title="outputs", xlabel="adjoint dimension")
