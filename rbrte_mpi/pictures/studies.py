"""Pictures of the results of `uq`, `calibrate` and `demo`.

They are drawn from the same dicts that those commands print as JSON, by the same keys.
"""

from collections.abc import Mapping
from typing import Any

import numpy as np

from rbrte_mpi.arrays import Floats
from rbrte_mpi.discretization.mesh import Mesh
from rbrte_mpi.files.atomic import FilePath
from rbrte_mpi.pictures.fields import draw_scalar_flux
from rbrte_mpi.pictures.figures import MOST_OUTPUTS, Panel, draw_decay, left_out, panels, plain

Result = Mapping[str, Any]  # A study's result, or a part of it.
Ranges = Mapping[str, tuple[float, float]]

_BINS = 50
_CONSTANT = 1e-12  # A relative spread below this is round-off, which has no distribution to show.
_QUANTILE_STYLES = {"0.05": ":", "0.5": "-", "0.95": ":"}

# Positive values get a log scale if the largest is over so many times the least.
_LOG_RATIO_OF_SAMPLES = 1e3
_LOG_RATIO_OF_MEASUREMENTS = 30


def _spans_ratio(values: Floats, ratio: float) -> bool:
    """Whether all values are positive, and the largest is over `ratio` times the least."""
    return bool(0 < ratio * values.min() < values.max())


def draw_uncertainty(path: FilePath, statistics: Result, samples: Mapping[str, Floats]) -> None:
    """For each output, its distribution beside its Sobol indices. Both arguments are by output."""
    names = list(statistics)[:MOST_OUTPUTS]
    title = "Uncertainty of the outputs" + left_out(len(statistics), MOST_OUTPUTS, "outputs")
    columns = 2 if len(names) < 4 else 4  # One output in a row, or two.
    with panels(path, 2 * len(names), title, columns, size=(4.4, 2.4)) as all_panels:
        histograms = all_panels[::2]
        bar_charts = all_panels[1::2]
        for name, histogram, bar_chart in zip(names, histograms, bar_charts, strict=True):
            output = statistics[name]
            _draw_distribution(histogram, name, samples[name], output["quantiles"])
            _draw_sobol_indices(bar_chart, output["sobol_first"], output["sobol_total"])

        # One legend serves all.
        with_bars = [panel for panel in bar_charts if panel.patches]
        if with_bars:
            with_bars[0].legend(fontsize="small")


def _draw_distribution(panel: Panel, name: str, values: Floats, quantiles: Result) -> None:
    """A histogram of an output's samples, with lines at three quantiles."""
    bins: int | Floats
    if _spans_ratio(values, _LOG_RATIO_OF_SAMPLES):
        bins = np.geomspace(values.min(), values.max(), _BINS + 1)
        panel.set_xscale("log")
    else:
        is_constant = np.ptp(values) <= _CONSTANT * np.abs(values).max()
        bins = 1 if is_constant else _BINS
        panel.ticklabel_format(axis="x", scilimits=(-2, 4))
    panel.hist(values, bins, color="tab:blue", alpha=0.7)
    for level, style in _QUANTILE_STYLES.items():
        panel.axvline(quantiles[level], color="k", ls=style, lw=1)
    panel.set(xlabel=f"{plain(name)}, with 5, 50 and 95%", yticks=[])


def _draw_sobol_indices(panel: Panel, first_order: Result, total: Result) -> None:
    """Two bars for each parameter. The indices are None if the model cannot resolve them."""
    if None in first_order.values():
        note = "no Sobol indices: the spread is\nwithin the model's error"
        panel.text(0.5, 0.5, note, ha="center")
        panel.set_axis_off()
        return
    rows = np.arange(len(first_order))
    height = 0.4
    panel.barh(rows - height / 2, list(first_order.values()), height, label="first order")
    panel.barh(rows + height / 2, list(total.values()), height, label="total")
    panel.set(xlabel="Sobol index", xlim=(0, 1), yticks=rows, yticklabels=list(first_order))
    panel.invert_yaxis()  # The first parameter is then at the top.


def draw_calibration(path: FilePath, result: Result, ranges: Ranges) -> None:
    """The fit beside the data, its misfits, and each parameter within its range."""
    rows = result["measurements"]
    places = np.arange(len(rows))
    names = [plain(row["output"]) for row in rows]
    measured = np.array([row["value"] for row in rows], dtype=float)
    fitted = np.array([row["fitted"] for row in rows], dtype=float)
    sigmas = np.array([row["sigma"] for row in rows], dtype=float)  # None becomes NaN.
    has_sigmas = np.isfinite(sigmas).all()

    with panels(path, 3, "Calibration") as (fit_panel, misfit_panel, parameter_panel):
        error_bars = sigmas if has_sigmas else None
        fit_panel.errorbar(places, measured, error_bars, fmt="o", label="measured")
        fit_panel.plot(places, fitted, "x", ms=9, zorder=3, label="fitted")
        is_log = _spans_ratio(measured, _LOG_RATIO_OF_MEASUREMENTS)
        fit_panel.set_yscale("log" if is_log else "linear")
        fit_panel.legend(fontsize="small")

        if has_sigmas:
            misfit_panel.bar(places, (fitted - measured) / sigmas)
            misfit_panel.set_ylabel("(fitted − measured) / σ")
        else:
            misfit_panel.bar(places, fitted - measured)
            misfit_panel.set_ylabel("fitted − measured")

        for panel in (fit_panel, misfit_panel):
            panel.set_xticks(places, names, rotation=60, ha="right", fontsize="small")
        _draw_fitted_parameters(parameter_panel, result, ranges)


def _with_error(value: float, standard_error: float | None) -> str:
    """A fitted value as text. Its error is None if the data leave it open, and 0 if it is fixed."""
    if standard_error is None:
        return f"{value:.5g} ± ?"
    if standard_error == 0:
        return f"{value:.5g}, fixed"
    return f"{value:.5g} ± {standard_error:.2g}"


def _draw_fitted_parameters(panel: Panel, result: Result, ranges: Ranges) -> None:
    """A row for each parameter, with its value and standard error as shares of its range."""
    for row, (name, (low, high)) in enumerate(ranges.items()):
        value = result["parameters"][name]
        standard_error = result["standard_errors"][name]
        width = high - low if high > low else 1
        position = (value - low) / width
        panel.errorbar(position, row, xerr=(standard_error or 0) / width, fmt="oC0", capsize=4)
        text_position = np.clip(position, 0.25, 0.75)  # So the text stays within the panel.
        panel.text(text_position, row - 0.2, _with_error(value, standard_error), ha="center")
    panel.set(xlabel="position in the range", xlim=(-0.05, 1.05), ylim=(len(ranges) - 0.5, -0.6))
    labels = [f"{name}\n[{low:g}, {high:g}]" for name, (low, high) in ranges.items()]
    panel.set_yticks(range(len(ranges)), labels)


def draw_demo(
    path: FilePath,
    title: str,
    flux: tuple[Mesh, Floats],
    history: list[Result],
    seconds: Mapping[str, float],
) -> None:
    """The flux, the error with its bound, and the time of each way to get an answer.

    `flux` is a mesh with the scalar flux's DG coefficients. `history` has a row for each reduced
    dimension.
    """
    mesh, scalar_flux = flux
    curves = {
        "error bound": [row["error_bound"] for row in history],
        "true error": [row["l2_error"] for row in history],
    }
    with panels(path, 3, title, dpi=90) as (flux_panel, error_panel, time_panel):
        draw_scalar_flux(flux_panel, mesh, scalar_flux)
        flux_panel.set_title("Full solution")
        draw_decay(error_panel, curves, "L2 norm")
        error_panel.set_title("Reduced model at unseen parameters")
        _draw_times(time_panel, seconds)


def _draw_times(panel: Panel, seconds: Mapping[str, float]) -> None:
    """Bars for a full solve and for a prediction, without and with its bound."""
    solve_time = seconds["full_solve"]
    prediction_times = [seconds["prediction"], seconds["prediction_with_bound"]]
    times = [solve_time, *prediction_times]
    names = ["full solve", "prediction", "with its\nerror bound"]
    bars = panel.bar(names, times, log=True, color=["tab:grey", "tab:green", "tab:green"])

    labels = [f"{solve_time:.2g} s"]
    for time in prediction_times:
        labels.append(f"{1e6 * time:.3g} µs\n{solve_time / time:,.0f}× faster")
    panel.bar_label(bars, labels)
    limits = (min(times) / 10, max(times) * 10)  # A decade of room for the labels.
    panel.set(title="Time for one parameter", ylabel="seconds", ylim=limits)
