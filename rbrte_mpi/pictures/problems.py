"""The picture of a problem: its regions, sides, outputs and coefficients.

It shows the problem as it is stated, at the centre of the parameter box. The expressions are
evaluated on an even grid of pixels, so no mesh is built, and a large problem costs no more.
"""

from dataclasses import dataclass
from typing import Any, NamedTuple

import numpy as np
from matplotlib import colormaps
from matplotlib.colors import ListedColormap
from matplotlib.lines import Line2D
from matplotlib.patches import Patch

from rbrte_mpi.arrays import AXES, Floats
from rbrte_mpi.files.atomic import FilePath
from rbrte_mpi.pictures.fields import SLICE_AXES, draw_field, fit_aspect, midpoints
from rbrte_mpi.pictures.figures import MOST_OUTPUTS, Panel, caption, left_out, panels, plain
from rbrte_mpi.problem.expressions import tree as ex
from rbrte_mpi.problem.expressions.evaluation import evaluate
from rbrte_mpi.problem.expressions.tree import Expression, multiply, number
from rbrte_mpi.problem.outputs import OutputRequest
from rbrte_mpi.problem.problem import Problem
from rbrte_mpi.sides import Side

_MOST_REGIONS = 16  # In the legend, which must not be higher than its panel.

# These trade the thinnest feature that shows against the time to draw.
_SLAB_PIXELS = 2000
_PLANE_PIXELS = 420  # Along each axis.
_SEARCH_POINTS = 60  # Along each axis, in choosing where a slice lies.

_FLAT = 0.4  # A 2D domain whose height is below this share of its width gets low panels.
_WHITE = (1.0, 1.0, 1.0, 1.0)

# A slab's regions are drawn as a band from 0 to 1. These are the heights of its outputs there.
_SLAB_POINT_HEIGHTS = (0.5, 0.5)
_SLAB_BOX_HEIGHTS = (0.3, 0.7)


@dataclass(frozen=True)
class _View:
    """The pixels of the whole domain, or in 3D of a slice.

    Attributes:
        shown: The domain's axes that run across and up the panel. A slab has only the first.
        lines: For each of those, the edges of the pixels.
        variables: The parameters, and the coordinates at the pixels' centres.
        fixed: The coordinate of a slice, by the axis that it lies across. Empty below 3D.
    """

    shown: list[int]
    lines: list[Floats]
    variables: dict[str, Any]
    fixed: dict[int, float]

    @property
    def is_slab(self) -> bool:
        return len(self.shown) == 1

    @property
    def title_suffix(self) -> str:
        """Where a slice lies, such as " at z = 2"."""
        return "".join(f" at {AXES[axis]} = {value:.3g}" for axis, value in self.fixed.items())

    def sample(self, field: Expression) -> Floats:
        """A field's value in each pixel, with an array axis for each axis that is shown."""
        shape = [len(lines) - 1 for lines in self.lines]
        return np.broadcast_to(evaluate(field, self.variables), shape)


class _SideMark(NamedTuple):
    """A kind of side: its entry in the legend, Matplotlib's format of its line, and who has it."""

    label: str
    style: str
    sides: list[Side]


def draw_problem(path: FilePath, problem: Problem) -> None:
    """A panel of the regions, or in 3D three slices, and one for each of three coefficients."""
    if len(problem.axes) == 3:
        views = [_view(problem, across) for across in SLICE_AXES]
    else:
        views = [_view(problem, across=None)]
    owners = [view.sample(problem.owner) for view in views]
    coefficients = _coefficients(problem)

    title = caption(problem.title, problem.box.named(problem.box.centre))
    title += left_out(len(problem.requests), MOST_OUTPUTS, "outputs are marked")
    title += left_out(len(np.unique(owners)), _MOST_REGIONS, "regions are named")
    lines = views[0].lines
    is_flat = len(problem.axes) == 2 and np.ptp(lines[1]) < _FLAT * np.ptp(lines[0])
    size = (5.2, 2.2) if is_flat else (5.2, 3.4)

    count = len(views) + len(coefficients)
    with panels(path, count, title, columns=max(len(views), 2), size=size) as all_panels:
        region_panels = all_panels[: len(views)]
        coefficient_panels = all_panels[len(views) :]
        for panel, view, view_owners in zip(region_panels, views, owners, strict=True):
            _draw_regions(panel, problem, view, view_owners)
        for panel, (name, field) in zip(coefficient_panels, coefficients.items(), strict=True):
            _draw_coefficient(panel, name, field, views[0])


def _view(problem: Problem, across: int | None) -> _View:
    """The slice across an axis or, with None, the whole of a slab or of a 2D domain."""
    breaks = problem.geometry.breaks
    variables: dict[str, Any] = dict(problem.box.named(problem.box.centre))
    fixed = {}
    if across is not None:
        fixed[across] = _busiest_slice(problem, across)
        variables[AXES[across]] = fixed[across]

    shown = [axis for axis in range(len(breaks)) if axis != across]
    pixels = _SLAB_PIXELS if len(shown) == 1 else _PLANE_PIXELS
    lines = [np.linspace(breaks[axis][0], breaks[axis][-1], pixels + 1) for axis in shown]
    centres = np.meshgrid(*map(midpoints, lines), indexing="ij")
    for axis, coordinates in zip(shown, centres, strict=True):
        variables[AXES[axis]] = coordinates
    return _View(shown, lines, variables, fixed)


def _busiest_slice(problem: Problem, across: int) -> float:
    """The coordinate of the slice across an axis in which the region changes most often."""
    offsets = np.arange(_SEARCH_POINTS) + 0.5
    grid = [
        breaks[0] + np.ptp(breaks) * offsets / _SEARCH_POINTS for breaks in problem.geometry.breaks
    ]
    variables: dict[str, Any] = dict(problem.box.named(problem.box.centre))
    variables.update(zip(AXES, np.ix_(*grid), strict=True))
    owners = np.broadcast_to(evaluate(problem.owner, variables), (_SEARCH_POINTS,) * 3)

    slices = np.moveaxis(owners, across, 0)
    changes = np.count_nonzero(np.diff(slices, axis=1), axis=(1, 2))
    changes += np.count_nonzero(np.diff(slices, axis=2), axis=(1, 2))
    return grid[across][np.argmax(changes)]


def _draw_regions(panel: Panel, problem: Problem, view: _View, owners: Floats) -> None:
    """Each region in its colour, with the sides, the outputs and a legend.

    `owners` has for each pixel the number of its region, from 1, or 0 in a void.
    """
    palette = colormaps["Set3"]
    colours = [_WHITE, *(palette(index % palette.N) for index in range(len(problem.regions)))]
    names = ["void", *(plain(region.name) for region in problem.regions)]
    x = view.lines[0]
    y = np.array([0.0, 1.0]) if view.is_slab else view.lines[1]
    panel.pcolormesh(
        x,
        y,
        owners.reshape(len(x) - 1, -1).T,
        cmap=ListedColormap(colours),
        vmin=-0.5,  # So each whole number lies in the middle of its colour.
        vmax=len(colours) - 0.5,
        rasterized=True,
    )

    present = np.unique(owners).astype(int)[:_MOST_REGIONS]
    patches = [Patch(fc=colours[owner], ec="grey", label=names[owner]) for owner in present]
    side_lines = _draw_sides(panel, problem, view, x, y)
    for output in problem.requests[:MOST_OUTPUTS]:
        _draw_output(panel, output, view)

    if view.is_slab:
        panel.set(xlabel="x", yticks=[])
    else:
        fit_aspect(panel, x, y, [AXES[axis] for axis in view.shown])
    handles = [*patches, *side_lines]
    panel.legend(handles=handles, loc="upper left", bbox_to_anchor=(1, 1), fontsize="small")
    panel.set_title(f"regions{view.title_suffix}")


def _side_marks(problem: Problem) -> list[_SideMark]:
    """The kinds of side that are marked, in the order of drawing. A vacuum has no mark."""
    mirrors = []
    partial_reflectors = []
    for side, surface in zip(Side, problem.geometry.surfaces, strict=False):
        if surface.is_mirror:
            mirrors.append(side)
        elif surface.returns:
            partial_reflectors.append(side)

    inflows = []
    beams = []
    for fixed_source in problem.fixed_sources:
        if fixed_source.beam is not None:
            beams.append(fixed_source.beam.side)
        elif fixed_source.side is not None:
            inflows.append(fixed_source.side)

    return [
        _SideMark("reflecting", "C0-", mirrors),
        _SideMark("partly reflecting", "C9-", partial_reflectors),
        _SideMark("inflow", "C3--", inflows),
        _SideMark("beam", "C1:", beams),
    ]


def _draw_sides(panel: Panel, problem: Problem, view: _View, x: Floats, y: Floats) -> list[Line2D]:
    """Mark the panel's edges by what their sides do. Returns a line of each kind, for a legend."""
    line_of_kind = {}
    for mark in _side_marks(problem):
        for side in mark.sides:
            if side.axis not in view.shown:
                continue
            end = -1 if side.is_high else 0
            if side.axis == view.shown[0]:
                ends = ([x[end], x[end]], [y[0], y[-1]])
            else:
                ends = ([x[0], x[-1]], [y[end], y[end]])
            drawn = panel.plot(*ends, mark.style, lw=3, clip_on=False, label=mark.label)
            line_of_kind[mark.label] = drawn[0]
    return list(line_of_kind.values())


def _draw_output(panel: Panel, output: OutputRequest, view: _View) -> None:
    """A cross at an output's point, or the outlines of its boxes, with its name at the first.

    What a slice misses is drawn as a faint shadow on it.
    """
    if output.at:
        boxes = [np.repeat(output.at, 2).tolist()]  # A point is a box of no extent.
        style = "kx"
        slab_heights = _SLAB_POINT_HEIGHTS
    else:
        boxes = list(output.boxes)
        style = "k--"
        slab_heights = _SLAB_BOX_HEIGHTS

    for index, box in enumerate(boxes):
        ends = np.reshape(box, (-1, 2))  # For each axis, the low and the high one.
        x0, x1 = ends[view.shown[0]]
        y0, y1 = slab_heights if view.is_slab else ends[view.shown[1]]
        is_in_view = all(
            ends[axis, 0] <= value <= ends[axis, 1] for axis, value in view.fixed.items()
        )
        alpha = 1 if is_in_view else 0.25
        outline = ([x0, x1, x1, x0, x0], [y0, y0, y1, y1, y0])
        panel.plot(*outline, style, lw=1, clip_on=False, alpha=alpha)
        if index > 0:
            continue

        # The name stands above the box, unless that reaches into the top tenth of the panel.
        bottom, top = panel.get_ylim()
        has_room_above = y1 < 0.9 * top + 0.1 * bottom
        panel.annotate(
            plain(output.name),
            xy=((x0 + x1) / 2, y1 if has_room_above else y0),
            xytext=(0, 5 if has_room_above else -10),
            textcoords="offset points",
            ha="center",
            size=7,
            alpha=alpha,
        )


def _coefficients(problem: Problem) -> dict[str, Expression]:
    """The fields of scattering, absorption and the volume source, by their panels' titles.

    With groups, they are the means of the cross sections over them, and the sum of the sources.
    """
    scattering = []
    absorption = []
    for reaction in problem.reactions:
        for theta, material in reaction.materials:
            mean_scattering = material.scattering[0].sum(axis=1).mean()
            mean_absorption = material.net_absorption.mean()
            scattering.append(multiply(theta, number(mean_scattering), reaction.field))
            absorption.append(multiply(theta, number(mean_absorption), reaction.field))
    sources = [
        multiply(number(fixed_source.spectrum.sum()), fixed_source.field)
        for fixed_source in problem.fixed_sources
        if fixed_source.side is None
    ]

    has_groups = problem.geometry.groups > 1
    averaged = ", mean of the groups" if has_groups else ""
    summed = ", all groups" if has_groups else ""
    return {
        f"scattering{averaged}": ex.add(*scattering),
        f"absorption{averaged}": ex.add(*absorption),
        f"source{summed}": ex.add(*sources),
    }


def _draw_coefficient(panel: Panel, name: str, field: Expression, view: _View) -> None:
    """A coefficient as a curve in a slab, and else in colours whose scale includes zero."""
    values = view.sample(field)
    panel.set(title=name + view.title_suffix, xlabel="x")
    if view.is_slab:
        panel.plot(view.variables["x"], values)
        return
    lowest = min(values.min(), 0)
    highest = values.max() if values.max() > 0 else 1  # A field of zeros needs a scale too.
    draw_field(panel, view.lines, values, "", cmap="Blues", vmin=lowest, vmax=highest)
