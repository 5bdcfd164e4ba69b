"""The picture of a problem: its regions, sides, outputs and coefficients."""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np
from matplotlib import colormaps
from matplotlib.colors import ListedColormap
from matplotlib.patches import Patch

from rbrte_mpi.arrays import AXES, Floats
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
from rbrte_mpi.problem.expressions import tree as ex
from rbrte_mpi.problem.expressions.evaluation import evaluate
from rbrte_mpi.problem.expressions.tree import Expression, multiply, number
from rbrte_mpi.problem.problem import Problem
from rbrte_mpi.sides import Side

_MOST_REGIONS = 16  # In the legend.


@dataclass(frozen=True)
class _View:
    """The whole domain, or in 3D a slice."""

    shown: list[int]  # Its axes.
    lines: list[Floats]  # Of its pixels.
    variables: dict[str, Any]  # At their centres.
    place: dict[int, float]  # Along the axis that is not shown.

    @property
    def name(self) -> str:
        return "".join(f" at {AXES[axis]} = {x:.3g}" for axis, x in self.place.items())


def _draw_sides(
    axes: Any, problem: Problem, shown: Sequence[int], x: Floats, y: Floats
) -> list[Any]:
    """Returns one line of each kind, for the legend."""
    lines, surfaces = {}, list(zip(Side, problem.geometry.surfaces, strict=False))
    for label, style, sides in (
        ("reflecting", "C0-", [side for side, own in surfaces if own.is_mirror]),
        (
            "partly reflecting",
            "C9-",
            [side for side, own in surfaces if own.returns and not own.is_mirror],
        ),
        (
            "inflow",
            "C3--",
            [x.side for x in problem.fixed_sources if x.side is not None and not x.beam],
        ),
        ("beam", "C1:", [x.beam.side for x in problem.fixed_sources if x.beam]),
    ):
        for axis, end in (divmod(side, 2) for side in sides if side.axis in shown):
            ends, place = [x[[0, -1]], y[[0, -1]]], shown.index(axis)
            ends[place] = ends[place][[end, end]]
            (lines[label],) = axes.plot(*ends, style, lw=3, clip_on=False, label=label)
    return list(lines.values())


def _draw_outputs(axes: Any, problem: Problem, view: _View) -> None:
    """Those that a slice misses are faint shadows on it."""
    for output in problem.requests[:MOST_OUTPUTS]:
        boxes = [np.repeat(output.at, 2).tolist()] if output.at else output.boxes
        rest = [0.5, 0.5] if output.at else [0.3, 0.7]
        for index, box in enumerate(boxes):
            x0, x1, y0, y1 = [*(box[2 * a + end] for a in view.shown for end in (0, 1)), *rest][:4]
            is_cut = all(box[2 * a] <= x <= box[2 * a + 1] for a, x in view.place.items())
            alpha, style = 1 if is_cut else 0.25, "kx" if output.at else "k--"
            corners = [x0, x1, x1, x0, x0], [y0, y0, y1, y1, y0]
            axes.plot(*corners, style, lw=1, clip_on=False, alpha=alpha)
            y, shift = (
                (y1, 5) if y1 < 0.9 * axes.get_ylim()[1] + 0.1 * axes.get_ylim()[0] else (y0, -10)
            )
            place = {"xy": ((x0 + x1) / 2, y), "xytext": (0, shift), "textcoords": "offset points"}
            axes.annotate(
                plain(output.name) * (not index), **place, ha="center", size=7, alpha=alpha
            )


def _draw_regions(axes: Any, problem: Problem, view: _View, owners: Floats) -> None:
    palette, shown, lines = colormaps["Set3"], view.shown, view.lines
    colours = [(1.0, 1.0, 1.0, 1.0), *(palette(i % palette.N) for i in range(len(problem.regions)))]
    names = ["void", *(plain(region.name) for region in problem.regions)]
    x, y = (*lines, np.array([0.0, 1.0]))[:2]
    scale = {"cmap": ListedColormap(colours), "vmin": -0.5, "vmax": len(colours) - 0.5}
    axes.pcolormesh(x, y, owners.reshape(len(x) - 1, -1).T, **scale, rasterized=True)
    present = np.unique(owners).astype(int)[:_MOST_REGIONS]
    handles = [Patch(fc=colours[index], ec="grey", label=names[index]) for index in present]
    handles += _draw_sides(axes, problem, shown, x, y)
    _draw_outputs(axes, problem, view)
    if len(lines) == 2:
        fit_aspect(axes, x, y, [AXES[axis] for axis in shown])
    else:
        axes.set(xlabel="x", yticks=[])
    axes.legend(handles=handles, loc="upper left", bbox_to_anchor=(1, 1), fontsize="small")


def _coefficients(problem: Problem) -> dict[str, Expression]:
    """With groups, the means of the cross sections over them, and the sum of the sources."""
    parts: dict[str, list[Expression]] = {"scattering": [], "absorption": []}
    for process in problem.reactions:
        for theta, material in process.law:
            means = material.scattering[0].sum(axis=1).mean(), material.net_absorption.mean()
            for found, mean in zip(parts.values(), means, strict=True):
                found.append(multiply(theta, number(mean), process.field))
    parts["source"] = [
        multiply(number(x.spectrum.sum()), x.field) for x in problem.fixed_sources if x.side is None
    ]
    return {kind: ex.add(*terms) for kind, terms in parts.items()}


def _view(problem: Problem, across: int | None) -> _View:
    """A slice lies where it shows the most changes of region."""
    breaks = problem.geometry.breaks
    variables = dict[str, Any](problem.box.named(problem.box.centre))
    place, shown = {}, [axis for axis in range(len(breaks)) if axis != across]
    if across is not None:
        probes = [x[0] + np.ptp(x) * (np.arange(60) + 0.5) / 60 for x in breaks]
        owners = evaluate(problem.owner, variables | dict(zip(AXES, np.ix_(*probes), strict=True)))
        layers = np.moveaxis(np.broadcast_to(owners, (60,) * 3), across, 0)
        changes = sum(np.count_nonzero(np.diff(layers, axis=axis), axis=(1, 2)) for axis in (1, 2))
        variables[AXES[across]] = place[across] = probes[across][np.argmax(changes)]
    lines = [
        np.linspace(breaks[a][0], breaks[a][-1], 2001 if len(shown) == 1 else 421) for a in shown
    ]
    centres = np.meshgrid(*((x[1:] + x[:-1]) / 2 for x in lines), indexing="ij")
    return _View(
        shown, lines, variables | {AXES[a]: x for a, x in zip(shown, centres, strict=True)}, place
    )


def draw_problem(path: FilePath, problem: Problem) -> None:
    """At the centre of the parameter box."""
    views = [
        _view(problem, across) for across in ((2, 1, 0) if len(problem.axes) == 3 else (None,))
    ]

    def sampled(expression: Expression, view: _View) -> Floats:
        return np.broadcast_to(
            evaluate(expression, view.variables), [len(x) - 1 for x in view.lines]
        )

    owners = [sampled(problem.owner, view) for view in views]
    title = caption(problem.title, problem.box.named(problem.box.centre))
    title += left_out(len(problem.requests), MOST_OUTPUTS, "outputs are marked")
    title += left_out(len(np.unique(owners)), _MOST_REGIONS, "regions are named")
    lines, variables, name = views[0].lines, views[0].variables, views[0].name
    is_flat = len(problem.axes) == 2 and np.ptp(lines[1]) < 0.4 * np.ptp(lines[0])
    size = 5.2, 2.2 if is_flat else 3.4
    with panels(path, len(views) + 3, title, columns=max(len(views), 2), size=size) as every:
        for axes, view, owner in zip(every, views, owners, strict=False):
            _draw_regions(axes, problem, view, owner)
            axes.set_title(f"regions{view.name}")
        for axes, (kind, field) in zip(every[-3:], _coefficients(problem).items(), strict=True):
            over = (", mean of the groups", ", all groups")[kind == "source"] * (
                problem.geometry.groups > 1
            )
            values = sampled(field, views[0])
            axes.set(title=kind + over + name, xlabel="x")
            if len(lines) == 1:
                axes.plot(variables["x"], values)
            else:
                low, high = min(values.min(), 0), max(values.max(), 0) or 1
                draw_field(axes, lines, values, "", cmap="Blues", vmin=low, vmax=high)
