"""Figures without a display, their titles, and the panels that show a training's progress."""

import math
from collections.abc import Iterator, Mapping, Sequence
from contextlib import contextmanager
from typing import Any, TypeAlias

import numpy as np
from matplotlib.figure import Figure
from matplotlib.ticker import MaxNLocator

from rbrte_mpi.arrays import Floats
from rbrte_mpi.errors import printable
from rbrte_mpi.files.atomic import FilePath, replacing, suffix

# One of Matplotlib's `Axes`. Its own annotations are too narrow for the arrays that are passed.
Panel: TypeAlias = Any

MOST_OUTPUTS = 12  # In one picture. More would leave no room for their names.
GRID_ALPHA = 0.3  # The opacity of grid lines.

_MOST_NUMBERED_PICKS = 12  # Later ones show their order by colour alone, to keep labels apart.
_LEAST_WIDTH = 5.5  # Inches, so that a title fits above a single panel.
_TITLE_HEIGHT = 0.3  # Inches.


def plain(text: str) -> str:
    """A user's text, kept from being read as mathematics, which Matplotlib finds between $'s."""
    return printable(text).expandtabs(1).replace("$", r"\$")


def left_out(count: int, shown: int, what: str) -> str:
    """The end of the title of a picture that has room for only `shown` of `count` things."""
    if count <= shown:
        return ""
    return f" (only the first {shown} of {count} {what})"


def caption(title: str, parameters: Mapping[str, float]) -> str:
    """A title such as "A shield at a = 1, b = 2". Either part may be missing."""
    values = ", ".join(f"{name} = {value:.4g}" for name, value in parameters.items())
    if title and values:
        return f"{title} at {values}"
    return title or values


def positive_part(values: Floats) -> Floats:
    """The values with NaN for those that a log scale cannot show, which leaves gaps in a curve."""
    return np.where(values > 0, values, np.nan)


@contextmanager
def panels(
    path: FilePath,
    count: int,
    title: str,
    columns: int = 3,
    size: tuple[float, float] = (4.4, 3.6),
    dpi: int = 110,
) -> Iterator[list[Panel]]:
    """Give `count` panels in rows of up to `columns`, and save the picture when the block ends.

    `size` is the width and the height of one panel, in inches. The path's suffix sets the format.
    """
    columns = min(columns, count)
    rows = math.ceil(count / columns)
    panel_width, panel_height = size
    width = max(panel_width * columns, _LEAST_WIDTH)
    height = panel_height * rows + _TITLE_HEIGHT
    # A figure that is made without pyplot opens no window, and leaves the user's own plots alone.
    figure = Figure(figsize=(width, height), layout="constrained")
    figure.suptitle(plain(title), wrap=True)
    yield [figure.add_subplot(rows, columns, index + 1) for index in range(count)]
    with replacing(path) as partial:
        figure.savefig(partial, format=suffix(path).removeprefix("."), dpi=dpi)


def draw_decay(
    panel: Panel, curves: Mapping[str, Sequence[float | None]], label: str = "", first: int = 1
) -> None:
    """Named curves against the reduced dimension, which starts at `first`, on a log scale.

    A curve without any positive value is left out.
    """
    for name, curve in curves.items():
        values = np.array(curve, dtype=float)  # None becomes NaN.
        if (values > 0).any():
            dimensions = first + np.arange(len(values))
            panel.semilogy(dimensions, positive_part(values), ".-", label=name)
    panel.set(xlabel="reduced dimension m", ylabel=label)
    panel.xaxis.set_major_locator(MaxNLocator(integer=True))
    panel.grid(alpha=GRID_ALPHA)
    if panel.lines:
        panel.legend(fontsize="small")


def draw_picks(panel: Panel, ranges: dict[str, tuple[float, float]], picks: Floats) -> None:
    """The snapshots' parameters, (picks, parameters), coloured and numbered in their order.

    The first two parameters are shown. A single one is drawn against the greedy step.
    """
    names = list(ranges)
    steps = 1 + np.arange(len(picks))
    x = picks[:, 0]
    if len(names) > 1:
        y = picks[:, 1]
        y_label = names[1]
        y_range = ranges[names[1]]
    else:
        y = steps.astype(float)
        y_label = "greedy step"
        y_range = (1, 1)
    panel.scatter(x, y, c=steps, cmap="viridis", zorder=2)

    # Picks that differ only in further parameters fall on one spot, and share a label.
    steps_at: dict[tuple[float, float], list[str]] = {}
    for index in range(min(len(picks), _MOST_NUMBERED_PICKS)):
        spot = (float(x[index]), float(y[index]))
        steps_at.setdefault(spot, []).append(str(steps[index]))
    for spot, numbers in steps_at.items():
        panel.annotate(",".join(numbers), spot, (4, 4), textcoords="offset points", fontsize=8)

    # Show the whole ranges, also where no pick has gone.
    panel.update_datalim(np.transpose([ranges[names[0]], y_range]))
    panel.margins(0.1)
    panel.set(xlabel=names[0], ylabel=y_label)
    panel.grid(alpha=GRID_ALPHA)
