"""Pictures of a problem, a solution, a model and the studies."""

from collections.abc import Mapping
from typing import Any

import numpy as np
from matplotlib import colormaps
from matplotlib.colors import ListedColormap
from matplotlib.patches import Patch

from rbrte_mpi.arrays import Floats
from rbrte_mpi.io.atomic import FilePath
from rbrte_mpi.io.figures import draw_decay, draw_picks, draw_scalar_flux, fit_aspect, panels, plain
from rbrte_mpi.io.model_file import ModelRecord
from rbrte_mpi.io.solution_file import SolutionRecord
from rbrte_mpi.problem.evaluation import evaluate
from rbrte_mpi.problem.problem import COEFFICIENTS, Problem

_MOST_OUTPUTS = 12


def _caption(title: str, parameters: Mapping[str, float]) -> str:
    values = ", ".join(f"{name} = {value:.4g}" for name, value in parameters.items())
    return " at ".join(filter(None, (title, values)))


def _draw_regions(axes: Any, problem: Problem, lines: list[Floats], owners: Floats) -> None:
    palette = colormaps["Set3"]
    colours = ["white", *(palette(index % palette.N) for index in range(len(problem.regions)))]
    x, y = (*lines, np.array([0.0, 1.0]))[:2]
    shown = owners.reshape(len(x) - 1, -1).T
    axes.pcolormesh(
        x,
        y,
        shown,
        cmap=ListedColormap(colours),
        vmin=-0.5,
        vmax=len(colours) - 0.5,
        rasterized=True,
    )
    names = ["void", *(plain(region.name) for region in problem.regions)]
    handles: list[Any] = [
        Patch(fc=colours[i], ec="grey", label=names[i]) for i in np.unique(owners).astype(int)[:16]
    ]
    for label, colour, sides in (
        ("reflecting", "tab:blue", np.flatnonzero(problem.reflecting)),
        ("inflow", "tab:red", list(problem.inflows)),
    ):
        for count, side in enumerate(sides):
            ends = [x[[0, -1]], y[[0, -1]]]
            ends[side // 2] = ends[side // 2][[side % 2] * 2]
            drawn = axes.plot(*ends, color=colour, lw=3, clip_on=False, label=label)
            handles += drawn[: count == 0]
    for output in problem.file.output[:_MOST_OUTPUTS]:
        places = [[*box, 0.3, 0.7][:4] for box in output.boxes or []]
        if output.at:
            places = [np.repeat([*output.at, 0.5][:2], 2).tolist()]
        for x0, x1, y0, y1 in places:
            axes.plot(
                [x0, x1, x1, x0, x0], [y0, y0, y1, y1, y0], "kx" if output.at else "k--", lw=1
            )
        if places:
            x0, x1, _, y1 = places[0]
            axes.annotate(
                plain(output.name),
                ((x0 + x1) / 2, y1),
                (0, 3),
                textcoords="offset points",
                ha="center",
                size=7,
            )
    if len(lines) == 2:
        fit_aspect(axes, x, y)
    else:
        axes.set(xlabel="x", yticks=[])
    axes.set_title("regions")
    axes.legend(handles=handles, loc="upper left", bbox_to_anchor=(1, 1), fontsize="small")


def draw_problem(path: FilePath, problem: Problem) -> None:
    """The regions and the coefficients, at the centre of the parameter box."""
    lines = [
        np.linspace(b[0], b[-1], 2001 if len(problem.breaks) == 1 else 421) for b in problem.breaks
    ]
    centres = np.meshgrid(*((x[1:] + x[:-1]) / 2 for x in lines), indexing="ij")
    parameters = problem.box.named(problem.box.centre)
    variables = {**parameters, **dict(zip(problem.coordinates, centres, strict=True))}
    owners, *fields = (
        np.broadcast_to(evaluate(expression, variables), centres[0].shape)
        for expression in (problem.owner, *problem.fields.values())
    )
    with panels(path, 4, _caption(problem.title, parameters), columns=2, size=(5.2, 3.6)) as (
        first,
        *others,
    ):
        _draw_regions(first, problem, lines, owners)
        for axes, kind, values in zip(others, COEFFICIENTS, fields, strict=True):
            axes.set(title=kind, xlabel="x")
            if len(lines) == 1:
                axes.plot(centres[0], values)
                continue
            limits = {"vmin": min(values.min(), 0), "vmax": max(values.max(), 0) or 1}
            axes.figure.colorbar(
                axes.pcolormesh(*lines, values.T, cmap="Blues", rasterized=True, **limits), ax=axes
            )
            fit_aspect(axes, *lines)


def draw_solution(path: FilePath, record: SolutionRecord) -> None:
    title = _caption(record.problem["title"], record.summary["parameters"])
    with panels(path, 1, title, size=(6.4, 4.8)) as (axes,):
        draw_scalar_flux(axes, record.mesh, record.scalar_flux)


def draw_model(path: FilePath, record: ModelRecord) -> None:
    steps = record.history.steps
    curves = {
        "largest residual": "largest_residual",
        "largest bound / norm": "largest_relative_bound",
        "error at the next pick": "training_error",
        "spectral ratio": "spectral_ratio",
    }
    title = f"{record.problem['title']} ({record.problem['training']['method']})".strip()
    with panels(path, 2, title, size=(5.2, 4)) as (decay, picks):
        draw_decay(
            decay,
            {label: [getattr(step, name) for step in steps] for label, name in curves.items()},
        )
        draw_picks(picks, record.box.ranges, np.array([step.parameters for step in steps]))
        decay.set_title("convergence")
        picks.set_title("greedy picks")


def draw_uncertainty(
    path: FilePath, statistics: Mapping[str, Any], samples: Mapping[str, Floats]
) -> None:
    """For each output, its distribution beside its Sobol indices."""
    names = list(statistics)[:_MOST_OUTPUTS]
    with panels(
        path,
        2 * len(names),
        "Uncertainty of the outputs",
        columns=2 if len(names) < 4 else 4,
        size=(4.4, 2.6),
    ) as axes:
        for name, spread, indices in zip(names, axes[::2], axes[1::2], strict=True):
            entry, values = statistics[name], samples[name]
            spread.hist(
                values,
                50 if np.ptp(values) > 1e-12 * np.abs(values).max() else 1,
                color="tab:blue",
                alpha=0.7,
            )
            for level, style in (("0.05", ":"), ("0.5", "-"), ("0.95", ":")):
                spread.axvline(entry["quantiles"][level], color="k", ls=style, lw=1)
            spread.set(xlabel=f"{plain(name)}, with 5, 50 and 95%", yticks=[])
            spread.ticklabel_format(axis="x", scilimits=(-2, 4))
            rows = np.arange(len(entry["sobol_first"]))
            indices.barh(rows - 0.2, list(entry["sobol_first"].values()), 0.4, label="first order")
            indices.barh(rows + 0.2, list(entry["sobol_total"].values()), 0.4, label="total")
            indices.set(
                xlabel="Sobol index",
                xlim=(0, 1),
                yticks=rows,
                yticklabels=list(entry["sobol_first"]),
            )
            indices.invert_yaxis()
        axes[1].legend(fontsize="small")


def draw_calibration(
    path: FilePath, result: Mapping[str, Any], ranges: Mapping[str, tuple[float, float]]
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
        fit.plot(places, fitted, "x", zorder=3, label="fitted")
        fit.set_yscale("log" if 0 < 30 * values.min() < values.max() else "linear")
        fit.legend(fontsize="small")
        misfit.bar(places, (fitted - values) / (sigmas if has_sigmas else 1))
        misfit.set_ylabel("(fitted − measured) / σ" if has_sigmas else "fitted − measured")
        for axes in (fit, misfit):
            axes.set_xticks(places, names, rotation=60, ha="right", fontsize="small")
        for row, (name, (low, high)) in enumerate(ranges.items()):
            value, error, width = (
                result["parameters"][name],
                result["standard_errors"][name],
                (high - low) or 1,
            )
            found.errorbar(
                (value - low) / width,
                row,
                xerr=(error or 0) / width,
                fmt="o",
                color="tab:blue",
                capsize=4,
            )
            found.text(
                0.5,
                row - 0.2,
                f"{value:.5g} ± {'?' if error is None else format(error, '.2g')}",
                ha="center",
            )
        labels = [f"{name}\n[{low:g}, {high:g}]" for name, (low, high) in ranges.items()]
        found.set(
            xlabel="position in the range", xlim=(-0.05, 1.05), ylim=(len(ranges) - 0.5, -0.6)
        )
        found.set_yticks(range(len(ranges)), labels)


def draw_demo(
    path: FilePath,
    solution: SolutionRecord,
    history: list[dict[str, Any]],
    seconds: Mapping[str, float],
) -> None:
    """The flux, the error with its bound, and the time of each way to get an answer."""
    title = _caption(solution.problem["title"], solution.summary["parameters"])
    with panels(path, 3, title, dpi=90) as (flux, errors, speed):
        draw_scalar_flux(flux, solution.mesh, solution.scalar_flux)
        flux.set_title("Full solution")
        curves = {"error bound": "error_bound", "true error": "l2_error"}
        draw_decay(
            errors,
            {label: [row[key] for row in history] for label, key in curves.items()},
            "L2 norm",
        )
        errors.set_title("Reduced model at unseen parameters")
        times = list(seconds.values())
        bars = speed.bar(
            list(seconds), times, log=True, color=["tab:grey"] + ["tab:green"] * len(times)
        )
        speed.bar_label(
            bars,
            [
                f"{times[0]:.2g} s",
                *(f"{1e6 * t:.2g} µs\n{times[0] / t:,.0f}× faster" for t in times[1:]),
            ],
        )
        speed.set(
            title="Time for one parameter",
            ylabel="seconds",
            ylim=(min(times) / 10, max(times) * 10),
        )
