"""Figures without a display, and the panels that several pictures share."""

from collections.abc import Iterator, Mapping, Sequence
from contextlib import contextmanager
from typing import Any

import numpy as np
from matplotlib.colors import LogNorm
from matplotlib.figure import Figure
from matplotlib.ticker import MaxNLocator

from rbrte_mpi.arrays import AXES, Floats
from rbrte_mpi.discretization.mesh import Mesh
from rbrte_mpi.discretization.transfer import evaluation
from rbrte_mpi.errors import printable
from rbrte_mpi.files.atomic import FilePath, replacing, suffix

MOST_OUTPUTS = 12  # In one picture.
_LOG_FROM = 50  # A field that spans more than this factor is drawn on a log scale.


def plain(text: str) -> str:
    """A user's text, kept from being read as mathematics."""
    return printable(text).expandtabs(1).replace("$", r"\$")


def left_out(count: int, shown: int, what: str) -> str:
    """The end of the title of a picture that has no room for all."""
    return f" (only the first {shown} of {count} {what})" if count > shown else ""


def caption(title: str, parameters: Mapping[str, float]) -> str:
    values = ", ".join(f"{name} = {value:.4g}" for name, value in parameters.items())
    return " at ".join(filter(None, (title, values)))


@contextmanager
def panels(
    path: FilePath,
    count: int,
    title: str,
    columns: int = 3,
    size: tuple[float, float] = (4.4, 3.6),
    dpi: int = 110,
) -> Iterator[list[Any]]:
    """Axes in rows of up to `columns`. The picture is saved at the end of the block."""
    columns = min(columns, count)
    rows = -(-count // columns)
    figure = Figure(
        figsize=(max(size[0] * columns, 5.5), size[1] * rows + 0.3), layout="constrained"
    )
    figure.suptitle(plain(title), wrap=True)
    yield [figure.add_subplot(rows, columns, index + 1) for index in range(count)]
    with replacing(path) as partial:
        figure.savefig(partial, format=suffix(path)[1:], dpi=dpi)


def _subdivided(
    mesh: Mesh, moments: Floats, cut: tuple[int, float] | None
) -> tuple[list[Floats], Floats]:
    """Finer mesh lines, and the polynomials' values between them. `cut` fixes one coordinate."""
    lines, values = [], mesh.by_axis(moments)
    for axis, edges in enumerate(mesh.lines):
        parts = int(np.clip(300 // mesh.shape[axis], 1, 8)) if mesh.degree else 1
        fine = np.interp(
            np.arange(parts * mesh.shape[axis] + 1) / parts, np.arange(len(edges)), edges
        )
        is_cut = cut is not None and cut[0] == axis
        lines += [fine] * (not is_cut)
        matrix = evaluation(
            mesh, axis, np.array([cut[1]]) if cut and is_cut else (fine[1:] + fine[:-1]) / 2
        )
        values = (matrix @ values.reshape(matrix.shape[1], -1)).T  # Its axis moves to the back.
    return lines, values.reshape([len(x) - 1 for x in lines])


def fit_aspect(axes: Any, x: Floats, y: Floats, names: Sequence[str] = AXES) -> None:
    is_squarish = 1 / 4 <= np.ptp(x) / np.ptp(y) <= 4
    axes.set(xlabel=names[0], ylabel=names[1], aspect="equal" if is_squarish else "auto")


def draw_field(
    axes: Any,
    lines: list[Floats],
    values: Floats,
    label: str,
    names: Sequence[str] = AXES,
    **colours: Any,
) -> None:
    """(nx, ny) values between mesh lines, with a colour bar as high as the plot."""
    image = axes.pcolormesh(*lines, values.T, rasterized=True, **colours)
    axes.figure.colorbar(image, axes.inset_axes([1.03, 0, 0.04, 1]), label=label)
    fit_aspect(axes, lines[0], lines[1], names)


def draw_scalar_flux(axes: Any, mesh: Mesh, moments: Floats, across: int = 2) -> None:
    """Summed over any groups. In 3D it is the slice `across` an axis, through the largest mean."""
    moments = moments.reshape(-1, mesh.cell_count, mesh.basis_size).sum(axis=0)
    cut = None
    names = list(AXES)
    if mesh.dimension == 3:
        index = np.unravel_index(moments[:, 0].argmax(), mesh.shape)[across]
        cut = across, float(mesh.lines[across][index : index + 2].mean())
        axes.set_title(f"{names.pop(across)} = {cut[1]:.4g}")
    lines, values = _subdivided(mesh, moments, cut)
    means, highest = moments[:, 0], values.max()
    lowest = max(np.quantile(np.abs(means), 0.002), 1e-14 * highest)
    is_log = (
        highest > _LOG_FROM * np.quantile(np.abs(means), 0.02) and means.min() > -0.01 * highest
    )
    label = "scalar flux ρ" + " (negative values are left out)" * bool(is_log and values.min() < 0)
    if mesh.dimension == 1:
        shown = np.where(values > 0, values, np.nan) if is_log else values
        axes.plot((lines[0][1:] + lines[0][:-1]) / 2, shown)
        axes.set(xlabel="x", ylabel=label, yscale="log" if is_log else "linear")
        axes.grid(alpha=0.3)
        if is_log:
            axes.set_ylim(lowest / 2, 2 * highest)
        return
    norm = LogNorm(lowest, highest) if is_log else None
    shown = np.maximum(values, lowest) if is_log else values
    draw_field(axes, lines, shown, label, names, norm=norm, cmap="inferno")


def draw_decay(
    axes: Any, curves: Mapping[str, Sequence[float | None]], label: str = "", first: int = 1
) -> None:
    """Values against the reduced dimension, on a log scale. Curves without values are left out."""
    for name, curve in curves.items():
        values = np.array(curve, dtype=float)
        if (values > 0).any():
            axes.semilogy(
                first + np.arange(len(values)),
                np.where(values > 0, values, np.nan),
                ".-",
                label=name,
            )
    axes.set(xlabel="reduced dimension m", ylabel=label)
    axes.xaxis.set_major_locator(MaxNLocator(integer=True))
    axes.grid(alpha=0.3)
    if axes.lines:
        axes.legend(fontsize="small")


def draw_picks(axes: Any, ranges: dict[str, tuple[float, float]], picks: Floats) -> None:
    """The parameters of the snapshots, numbered in their order; beyond two, the first two."""
    names, order = list(ranges), 1 + np.arange(len(picks))
    heights = picks[:, 1] if len(names) > 1 else order
    axes.scatter(picks[:, 0], heights, c=order, cmap="viridis", zorder=2)
    labels: dict[tuple[float, float], list[str]] = {}
    for number, x, y in list(zip(order, picks[:, 0], heights, strict=True))[:12]:
        labels.setdefault((float(x), float(y)), []).append(str(number))
    for place, numbers in labels.items():
        axes.annotate(",".join(numbers), place, (4, 4), textcoords="offset points", fontsize=8)
    axes.update_datalim(
        np.transpose([ranges[names[0]], ranges[names[1]] if len(names) > 1 else (1, 1)])
    )
    axes.margins(0.1)
    axes.set(xlabel=names[0], ylabel=names[1] if len(names) > 1 else "greedy step")
    axes.grid(alpha=0.3)
