"""The picture of a convergence table: each output against the size, a curve for each series."""

from typing import Any

from rbrte_mpi.files.atomic import FilePath
from rbrte_mpi.pictures.figures import (
    GRID_ALPHA,
    MOST_OUTPUTS,
    Panel,
    caption,
    left_out,
    panels,
    plain,
)

_MARKERS = "os^vD"  # One for each series, so that the picture can be printed in grey.


def draw_convergence(path: FilePath, title: str, result: dict[str, Any]) -> None:
    """`result` is what `refine` returns. The band is the first row's estimated error."""
    names = list(result["outputs"])
    shown = names[:MOST_OUTPUTS]
    heading = caption(title, result["parameters"]) + left_out(len(names), len(shown), "outputs")
    with panels(path, len(shown), heading, size=(5, 3.8)) as all_panels:
        for panel, name in zip(all_panels, shown, strict=True):
            _draw_output(panel, name, result)
        all_panels[0].legend(fontsize="small")


def _draw_output(panel: Panel, name: str, result: dict[str, Any]) -> None:
    first, *finer = result["rows"]
    value = result["outputs"][name]
    error = result["discretization_errors"][name]
    if error is not None:
        panel.axhspan(value - error, value + error, color="0.88", label="estimated error")
    all_series = dict.fromkeys(row["refined"] for row in finer)
    for series, marker in zip(all_series, _MARKERS, strict=False):
        rows = [first, *(row for row in finer if row["refined"] == series)]
        sizes = [row["unknowns"] / first["unknowns"] for row in rows]
        panel.plot(sizes, [row["outputs"][name] for row in rows], f"{marker}-", label=series)
    panel.plot(1, value, "k*", ms=12, label="as solved")
    panel.set_xscale("log", base=2)
    panel.xaxis.set_major_formatter("{x:g}")
    panel.set(xlabel="unknowns, over those of the first solve", title=plain(name))
    panel.ticklabel_format(axis="y", useOffset=False, scilimits=(-2, 4))
    panel.grid(alpha=GRID_ALPHA)
