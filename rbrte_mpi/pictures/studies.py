"""Pictures of the results of `uq`, `calibrate` and `demo`."""

from collections.abc import Mapping
from typing import Any

import numpy as np

from rbrte_mpi.arrays import Floats
from rbrte_mpi.discretization.mesh import Mesh
from rbrte_mpi.files.atomic import FilePath
from rbrte_mpi.pictures.figures import (
    MOST_OUTPUTS,
    draw_decay,
    draw_scalar_flux,
    left_out,
    panels,
    plain,
)

Result = Mapping[str, Any]


def _draw_distribution(axes: Any, name: str, values: Floats, quantiles: Result) -> None:
    is_constant = np.ptp(values) <= 1e-12 * np.abs(values).max()
    bins: Any = 1 if is_constant else 50
    if 0 < 1e3 * values.min() < values.max():
        bins = np.geomspace(values.min(), values.max(), 51)
        axes.set_xscale("log")
    else:
        axes.ticklabel_format(axis="x", scilimits=(-2, 4))
    axes.hist(values, bins, color="tab:blue", alpha=0.7)
    for level, style in (("0.05", ":"), ("0.5", "-"), ("0.95", ":")):
        axes.axvline(quantiles[level], color="k", ls=style, lw=1)
    axes.set(xlabel=f"{plain(name)}, with 5, 50 and 95%", yticks=[])


def _draw_indices(axes: Any, first: Result, total: Result) -> None:
    if None in first.values():
        axes.text(
            0.5, 0.5, "no Sobol indices: the spread is\nwithin the model's error", ha="center"
        )
        axes.set_axis_off()
        return
    rows = np.arange(len(first))
    axes.barh(rows - 0.2, list(first.values()), 0.4, label="first order")
    axes.barh(rows + 0.2, list(total.values()), 0.4, label="total")
    axes.set(xlabel="Sobol index", xlim=(0, 1), yticks=rows, yticklabels=list(first))
    axes.invert_yaxis()


def draw_uncertainty(path: FilePath, statistics: Result, samples: Mapping[str, Floats]) -> None:
    """For each output, its distribution beside its Sobol indices."""
    names = list(statistics)[:MOST_OUTPUTS]
    title = "Uncertainty of the outputs" + left_out(len(statistics), MOST_OUTPUTS, "outputs")
    with panels(path, 2 * len(names), title, 2 if len(names) < 4 else 4, (4.4, 2.4)) as axes:
        for name, left, right in zip(names, axes[::2], axes[1::2], strict=True):
            entry = statistics[name]
            _draw_distribution(left, name, samples[name], entry["quantiles"])
            _draw_indices(right, entry["sobol_first"], entry["sobol_total"])
        for right in [x for x in axes[1::2] if x.patches][:1]:
            right.legend(fontsize="small")


def _draw_parameters(axes: Any, result: Result, ranges: Mapping[str, tuple[float, float]]) -> None:
    for row, (name, (low, high)) in enumerate(ranges.items()):
        value, error = result["parameters"][name], result["standard_errors"][name]
        width = (high - low) or 1
        axes.errorbar((value - low) / width, row, xerr=(error or 0) / width, fmt="oC0", capsize=4)
        spread = " ± ?" if error is None else f" ± {error:.2g}" if error else ", fixed"
        place = np.clip((value - low) / width, 0.25, 0.75)
        axes.text(place, row - 0.2, f"{value:.5g}{spread}", ha="center")
    axes.set(xlabel="position in the range", xlim=(-0.05, 1.05), ylim=(len(ranges) - 0.5, -0.6))
    labels = [f"{name}\n[{low:g}, {high:g}]" for name, (low, high) in ranges.items()]
    axes.set_yticks(range(len(ranges)), labels)


def draw_calibration(
    path: FilePath, result: Result, ranges: Mapping[str, tuple[float, float]]
) -> None:
    """The fit beside the data, its misfits, and each parameter within its range."""
    rows = result["measurements"]
    places, names = np.arange(len(rows)), [plain(row["output"]) for row in rows]
    values, fitted, sigmas = (
        np.array([row[key] for row in rows], dtype=float) for key in ("value", "fitted", "sigma")
    )
    has_sigmas = np.isfinite(sigmas).all()
    with panels(path, 3, "Calibration") as (fit, misfit, found):
        fit.errorbar(places, values, sigmas if has_sigmas else None, fmt="o", label="measured")
        fit.plot(places, fitted, "x", ms=9, zorder=3, label="fitted")
        fit.set_yscale("log" if 0 < 30 * values.min() < values.max() else "linear")
        fit.legend(fontsize="small")
        misfit.bar(places, (fitted - values) / (sigmas if has_sigmas else 1))
        misfit.set_ylabel("(fitted − measured) / σ" if has_sigmas else "fitted − measured")
        for axes in (fit, misfit):
            axes.set_xticks(places, names, rotation=60, ha="right", fontsize="small")
        _draw_parameters(found, result, ranges)


def draw_demo(
    path: FilePath,
    title: str,
    flux: tuple[Mesh, Floats],
    history: list[Result],
    seconds: Mapping[str, float],
) -> None:
    """The flux, the error with its bound, and the time of each way to get an answer."""
    curves = {
        "error bound": [row["error_bound"] for row in history],
        "true error": [row["l2_error"] for row in history],
    }
    full, *reduced = times = [
        seconds[k] for k in ("full_solve", "prediction", "prediction_with_bound")
    ]
    with panels(path, 3, title, dpi=90) as (field, errors, speed):
        draw_scalar_flux(field, *flux)
        field.set_title("Full solution")
        draw_decay(errors, curves, "L2 norm")
        errors.set_title("Reduced model at unseen parameters")
        names = ["full solve", "prediction", "with its\nerror bound"]
        bars = speed.bar(names, times, log=True, color=["tab:grey", "tab:green", "tab:green"])
        gains = [f"{1e6 * time:.3g} µs\n{full / time:,.0f}× faster" for time in reduced]
        speed.bar_label(bars, [f"{full:.2g} s", *gains])
        limits = min(times) / 10, max(times) * 10
        speed.set(title="Time for one parameter", ylabel="seconds", ylim=limits)
