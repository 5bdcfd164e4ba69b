"""Panels that show a field over the domain: a curve in a slab, and a colour map in 2D or a slice.

A DG field is drawn as it is. Each cell is divided into pixels, and its own polynomial is evaluated
at their centres, so the jumps between cells stay visible.
"""

from collections.abc import Sequence
from typing import Any, NamedTuple

import numpy as np
from matplotlib.colors import LogNorm

from rbrte_mpi.arrays import AXES, Floats
from rbrte_mpi.discretization.mesh import Mesh
from rbrte_mpi.discretization.transfer import evaluation
from rbrte_mpi.pictures.figures import GRID_ALPHA, Panel, positive_part

# The axes that the slices of a 3D picture lie across, in their order: z, y and x.
SLICE_AXES = (2, 1, 0)

_WANTED_PIXELS = 300  # Along an axis, which is about what a panel can show.
_MOST_PIXELS_IN_A_CELL = 8  # Along an axis. They show a cubic well enough.
_MOST_ELONGATED = 4  # A domain that is longer for its width than this is not drawn to scale.

# The scale is logarithmic if the largest value is over `_LOG_RATIO` times a typical small one.
# Small values are quantiles of the cells' means, so that a few cells near zero decide nothing.
_LOG_RATIO = 50
_TYPICAL_SMALL_QUANTILE = 0.02
_BOTTOM_QUANTILE = 0.002  # Where a log scale ends.
_LOWEST_SHARE = 1e-14  # Of the largest value. A log scale ends there at the latest.
_NEGATIVE_SHARE = 0.01  # Of the largest value. A log scale must not hide a mean more negative.


class _Slice(NamedTuple):
    """The plane on which one coordinate is fixed."""

    axis: int
    coordinate: float


def midpoints(lines: Floats) -> Floats:
    """The centres of the intervals between lines."""
    return (lines[1:] + lines[:-1]) / 2


def fit_aspect(panel: Panel, x: Floats, y: Floats, names: Sequence[str] = AXES) -> None:
    """Label a panel's two axes, and draw it to scale unless it would be a thin strip."""
    is_squarish = 1 / _MOST_ELONGATED <= np.ptp(x) / np.ptp(y) <= _MOST_ELONGATED
    panel.set(xlabel=names[0], ylabel=names[1], aspect="equal" if is_squarish else "auto")


def draw_field(
    panel: Panel,
    lines: list[Floats],
    values: Floats,
    label: str,
    names: Sequence[str] = AXES,
    **colours: Any,
) -> None:
    """(nx, ny) values between two sets of lines, with a colour bar as high as the plot.

    `colours` are passed to `pcolormesh`.
    """
    x, y = lines
    # As an image, so that a vector format does not hold a polygon for each pixel.
    image = panel.pcolormesh(x, y, values.T, rasterized=True, **colours)
    bar = panel.inset_axes([1.03, 0, 0.04, 1])  # Left, bottom, width and height, over the panel's.
    panel.figure.colorbar(image, bar, label=label)
    fit_aspect(panel, x, y, names)


def draw_scalar_flux(panel: Panel, mesh: Mesh, dg_coefficients: Floats, across: int = 2) -> None:
    """The scalar flux, summed over any groups, from (cells, basis) or (groups, cells, basis).

    In 3D it is the slice `across` an axis, through the cell with the largest mean.
    """
    dg_coefficients = dg_coefficients.reshape(-1, mesh.cell_count, mesh.basis_size).sum(axis=0)
    means = dg_coefficients[:, 0]
    names = list(AXES)
    plane = None
    if mesh.dimension == 3:
        layer = np.unravel_index(means.argmax(), mesh.shape)[across]
        plane = _Slice(across, float(mesh.lines[across][layer : layer + 2].mean()))
        panel.set_title(f"{AXES[across]} = {plane.coordinate:.4g}")
        names.remove(AXES[across])
    lines, values = _pixels(mesh, dg_coefficients, plane)

    log_range = _log_range(means, values.max())
    label = "scalar flux ρ"
    if log_range is not None and values.min() < 0:
        label += " (negative values are left out)"
    if mesh.dimension == 1:
        _draw_profile(panel, midpoints(lines[0]), values, label, log_range)
    elif log_range is None:
        draw_field(panel, lines, values, label, names, cmap="inferno")
    else:
        lowest, highest = log_range
        shown = np.maximum(values, lowest)
        draw_field(panel, lines, shown, label, names, norm=LogNorm(lowest, highest), cmap="inferno")


def _log_range(means: Floats, highest: float) -> tuple[float, float] | None:
    """The ends of a log scale for a flux with these cell means; None if a linear one is better."""
    magnitudes = np.abs(means)
    spans_decades = highest > _LOG_RATIO * np.quantile(magnitudes, _TYPICAL_SMALL_QUANTILE)
    is_nearly_positive = means.min() > -_NEGATIVE_SHARE * highest
    if not (spans_decades and is_nearly_positive):
        return None
    lowest = max(float(np.quantile(magnitudes, _BOTTOM_QUANTILE)), _LOWEST_SHARE * highest)
    return lowest, highest


def _draw_profile(
    panel: Panel, x: Floats, values: Floats, label: str, log_range: tuple[float, float] | None
) -> None:
    """A slab's flux against depth."""
    if log_range is None:
        panel.plot(x, values)
        panel.set(xlabel="x", ylabel=label, yscale="linear")
    else:
        lowest, highest = log_range
        panel.plot(x, positive_part(values))
        panel.set(xlabel="x", ylabel=label, yscale="log")
        panel.set_ylim(lowest / 2, 2 * highest)
    panel.grid(alpha=GRID_ALPHA)


def _pixel_lines(mesh: Mesh, axis: int) -> Floats:
    """The mesh lines along an axis, with each cell divided into equal pixels."""
    cells = mesh.shape[axis]
    pixels_in_a_cell = 1
    if mesh.degree > 0:
        pixels_in_a_cell = int(np.clip(_WANTED_PIXELS // cells, 1, _MOST_PIXELS_IN_A_CELL))
    places_in_cells = np.arange(pixels_in_a_cell * cells + 1) / pixels_in_a_cell
    return np.interp(places_in_cells, np.arange(cells + 1), mesh.lines[axis])


def _pixels(
    mesh: Mesh, dg_coefficients: Floats, plane: _Slice | None
) -> tuple[list[Floats], Floats]:
    """The pixels' lines along each axis that is shown, and a field's values at their centres.

    The basis is a tensor product, so the field, (cells, basis), is evaluated one axis at a time.
    """
    lines = []
    values = mesh.by_axis(dg_coefficients)
    for axis in range(mesh.dimension):
        if plane is not None and axis == plane.axis:
            points = np.array([plane.coordinate])
        else:
            lines.append(_pixel_lines(mesh, axis))
            points = midpoints(lines[-1])
        matrix = evaluation(mesh, axis, points)
        # Transposing moves this axis to the back, and brings the next one to the front.
        values = (matrix @ values.reshape(matrix.shape[1], -1)).T
    return lines, values.reshape([len(axis_lines) - 1 for axis_lines in lines])
