"""The picture of a problem: its regions, sides, outputs and coefficients."""

from typing import Any

import numpy as np
from matplotlib import colormaps
from matplotlib.colors import ListedColormap
from matplotlib.patches import Patch

from rbrte_mpi.arrays import Floats
from rbrte_mpi.files.atomic import FilePath
from rbrte_mpi.pictures.figures import (
    MOST_OUTPUTS,
    caption,
    draw_field,
    fit_aspect,
    left_out,
    panels,
    plain,
)
from rbrte_mpi.problem.expressions.evaluation import evaluate
from rbrte_mpi.problem.problem import COEFFICIENTS, Problem

_MOST_REGIONS = 16  # In the legend.


def _draw_sides(axes: Any, problem: Problem, x: Floats, y: Floats) -> list[Any]:
    """Returns one line of each kind, for the legend."""
    lines = {}
    for label, colour, sides in (
        ("reflecting", "tab:blue", np.flatnonzero(problem.reflecting).tolist()),
        ("inflow", "tab:red", list(problem.inflows)),
    ):
        for axis, end in (divmod(side, 2) for side in sides):
            ends = [x[[0, -1]], y[[0, -1]]]
            ends[axis] = ends[axis][[end, end]]
            (lines[label],) = axes.plot(*ends, color=colour, lw=3, clip_on=False, label=label)
    return list(lines.values())


def _draw_outputs(axes: Any, problem: Problem) -> None:
    for output in problem.file.output[:MOST_OUTPUTS]:
        boxes = [[*box, 0.3, 0.7][:4] for box in output.boxes or []]
        if output.at:
            boxes = [np.repeat([*output.at, 0.5][:2], 2).tolist()]
        for x0, x1, y0, y1 in boxes:
            style = "kx" if output.at else "k--"
            axes.plot([x0, x1, x1, x0, x0], [y0, y0, y1, y1, y0], style, lw=1, clip_on=False)
        for x0, x1, _, y1 in boxes[:1]:
            place = {"xy": ((x0 + x1) / 2, y1), "xytext": (0, 5), "textcoords": "offset points"}
            axes.annotate(plain(output.name), **place, ha="center", size=7)


def _draw_regions(axes: Any, problem: Problem, lines: list[Floats], owners: Floats) -> None:
    palette = colormaps["Set3"]
    colours = [(1.0, 1.0, 1.0, 1.0), *(palette(i % palette.N) for i in range(len(problem.regions)))]
    names = ["void", *(plain(region.name) for region in problem.regions)]
    x, y = (*lines, np.array([0.0, 1.0]))[:2]
    scale = {"cmap": ListedColormap(colours), "vmin": -0.5, "vmax": len(colours) - 0.5}
    axes.pcolormesh(x, y, owners.reshape(len(x) - 1, -1).T, **scale, rasterized=True)
    shown = np.unique(owners).astype(int)[:_MOST_REGIONS]
    handles = [Patch(fc=colours[index], ec="grey", label=names[index]) for index in shown]
    handles += _draw_sides(axes, problem, x, y)
    _draw_outputs(axes, problem)
    if len(lines) == 2:
        fit_aspect(axes, x, y)
    else:
        axes.set(xlabel="x", yticks=[])
    axes.set_title("regions")
    axes.legend(handles=handles, loc="upper left", bbox_to_anchor=(1, 1), fontsize="small")


def draw_problem(path: FilePath, problem: Problem) -> None:
    """At the centre of the parameter box."""
    pixels = 2000 if len(problem.breaks) == 1 else 420
    lines: list[Floats] = [
        np.linspace(breaks[0], breaks[-1], pixels + 1) for breaks in problem.breaks
    ]
    centres = np.meshgrid(*((x[1:] + x[:-1]) / 2 for x in lines), indexing="ij")
    parameters = problem.box.named(problem.box.centre)
    variables = {**parameters, **dict(zip(problem.coordinates, centres, strict=True))}
    owners, *fields = (
        np.broadcast_to(evaluate(expression, variables), centres[0].shape)
        for expression in (problem.owner, *problem.fields.values())
    )
    title = caption(problem.title, parameters)
    title += left_out(len(problem.file.output), MOST_OUTPUTS, "outputs are marked")
    title += left_out(len(np.unique(owners)), _MOST_REGIONS, "regions are named")
    with panels(path, 4, title, columns=2, size=(5.2, 3.4)) as (first, *others):
        _draw_regions(first, problem, lines, owners)
        for axes, kind, values in zip(others, COEFFICIENTS, fields, strict=True):
            axes.set(title=kind, xlabel="x")
            if len(lines) == 1:
                axes.plot(centres[0], values)
            else:
                low, high = min(values.min(), 0), max(values.max(), 0) or 1
                draw_field(axes, lines, values, "", cmap="Blues", vmin=low, vmax=high)
