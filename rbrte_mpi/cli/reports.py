"""Results as text for a person.

Each command has a function of its name here, which takes the object that --json would print. The
tables of `predict` and `solve --samples` are in `row_reports.py`.
"""

from collections.abc import Mapping
from typing import Any

from rbrte_mpi.arrays import AXES
from rbrte_mpi.cli.job import Result
from rbrte_mpi.cli.layout import labelled_lines, records_table, show, table
from rbrte_mpi.digits import meaningful_digits, with_error
from rbrte_mpi.parallel.resources import format_bytes
from rbrte_mpi.reduction.stop_reason import StopReason

# `check` shows only a few short θ's. Those of an interpolation are too long to help.
_MOST_SHOWN_TERMS = 8
_LONGEST_SHOWN_THETA = 60  # Characters.
# The norm and the flux integral have no estimate beside the outputs', but are hardly better.
_DIGITS_OF_INTEGRALS = 4
_SHORTEST_PHASE = 1e-4  # Seconds.
_DIGITS_OF_STATISTICS = 5  # Sampling leaves no more.


def demo(result: Result) -> str:
    """The costs of a full solve, of training and of a prediction, and the model's error."""
    seconds = result["seconds"]
    full_solve = f"{seconds['full_solve']:.2g} s on {result['ranks']} rank(s)"
    if result["diffusion_solver"]:
        full_solve += f", diffusion by {result['diffusion_solver']}"
    model = f"a {result['method']} model of dimension {result['dimension']}"
    speed_up = seconds["full_solve"] / seconds["prediction"]
    prediction = (
        f"{1e6 * seconds['prediction']:.3g} µs each over {result['predictions']:,} parameters, "
        f"{speed_up:,.0f} times as fast; "
        f"{1e6 * seconds['prediction_with_bound']:.3g} µs with its bound"
    )
    bound = result["error_bound"]
    return labelled_lines(
        {
            "problem": f"{result['title']}, {result['unknowns']:,} unknowns",
            "full solve": full_solve,
            "training": f"{seconds['training']:.3g} s for {model}",
            "prediction": prediction,
            "error": f"at most {show(result['l2_error'], 2)} in {result['checks']} full solves",
            "error bound": f"at most {show(bound, 2)} there" if bound else None,
            "wrote": f"{result['model']} and {result['picture']}",
        }
    )


def examples(result: Result) -> str:
    return labelled_lines(result["examples"])


def check(result: Result) -> str:
    """What a valid problem consists of, and what it will take to solve and to train."""
    ranges = [
        f"{name} in [{low:g}, {high:g}]" for name, (low, high) in result["parameters"].items()
    ]
    cells = _product(result["cells"])
    mesh = f"{cells} cells of degree {result['degree']}"
    if not result["discretization_is_final"]:
        mesh += ", at least: training may refine further for the accuracy"
    discretisation = {
        "problem": f"{result['title']} is valid" if result["title"] else "valid",
        "parameters": ", ".join(ranges) or None,
        "mesh": mesh,
        "directions": f"{result['directions']}, enough for {result['useful_ranks']} ranks",
        "groups": f"{result['groups']}, with scattering to order {result['order']}",
        "unknowns": f"{result['unknowns']:,}, solved by {result['solver']}",
        "operator terms": _affine_terms("Q_A", result["operator_terms"]),
        "load terms": _affine_terms("Q_b", result["load_terms"]),
    }
    no_bound_reason = result["no_bound_reason"]
    advice = result["advice"]
    source_of_teams = "keep the pilot" if result["pilot"] else f"training.batch = {advice['batch']}"
    training = {
        "outputs": ", ".join(result["outputs"]) or None,
        "training points": result["training_points"],
        "error bound": f"none: {no_bound_reason}" if no_bound_reason else "available",
        "memory per rank": _memory_needs(result),
        "advice": f"{source_of_teams}, which makes {advice['teams']} team(s)",
    }
    return labelled_lines(
        discretisation, _library_materials(result), _interpolated_fields(result), training
    )


def _affine_terms(symbol: str, terms: list[Result]) -> str:
    """The number of terms and the first θ's, as in "Q_b = 2: θ = 1; θ = q"."""
    count = f"{symbol} = {len(terms)}"
    short_terms = [term for term in terms if len(term["theta"]) <= _LONGEST_SHOWN_THETA]
    if not short_terms:
        return count
    shown = []
    for term in short_terms[:_MOST_SHOWN_TERMS]:
        kind = term.get("kind", "")
        shown.append(f"{kind} θ = {term['theta']}".strip())
    if len(shown) < len(terms):
        shown.append("...")
    return f"{count}: {'; '.join(shown)}"


def _library_materials(result: Result) -> dict[str, Result]:
    """A line for each material from a library. The groups' edges are too many for a line."""
    lines = {}
    for name, facts in (result["library"] or {}).items():
        lines[f"material {name}"] = {key: fact for key, fact in facts.items() if key != "edges"}
    return lines


def _interpolated_fields(result: Result) -> dict[str, str]:
    return {
        f"interpolated {name}": f"{field['terms']} terms, relative error {field['error']:.1e}"
        for name, field in result["interpolation"].items()
    }


def _memory_needs(result: Result) -> str:
    memory = result["memory_per_rank"]
    needs = f"{format_bytes(memory['solve'])} to solve"
    if memory["training"]:
        needs += f", {format_bytes(memory['training'])} to train to m = {result['max_dimension']}"
    return f"{needs}, on {result['ranks']} rank(s)"


def solve(result: Result) -> str:
    """One full solve: its integrals, its outputs, its particle balance and its cost."""
    method = f"{result['sweeps']} sweep(s)" if result["sweeps"] else "direct"
    if result["diffusion_solver"]:
        method += f", diffusion by {result['diffusion_solver']}"
    errors = result["discretization_errors"]
    is_estimated = any(error is not None for error in errors.values())
    solution = {"parameters": result["parameters"]}
    for name in ("norm", "flux_integral"):
        if errors.get(name) is not None:
            solution[name] = with_error(result[name], errors[name])
        else:
            solution[name] = show(result[name], _DIGITS_OF_INTEGRALS if is_estimated else 10)
    outputs = {name: with_error(value, errors[name]) for name, value in result["outputs"].items()}
    counts = _counts(result["discretization"])
    work = {
        "discretisation": f"{counts}; ± is its estimated error" if is_estimated else counts,
        "balance": show(result["balance"], 6),
        "solver": f"{method}, on {result['ranks']} rank(s)",
        "time": _time_by_phase(result["seconds"]),
    }
    return labelled_lines(solution, outputs, work)


def _counts(discretization: Result) -> str:
    """The tables `mesh` and `angles` in a few words."""
    mesh, angles = discretization["mesh"], discretization["angles"]
    cells = []
    for axis in AXES:
        if axis in mesh:
            counts = mesh[f"n{axis}"]
            # One count stands for every interval, but for those of no thickness.
            intervals = len(dict.fromkeys(mesh[axis])) - 1
            cells.append(counts[0] * intervals if len(counts) == 1 else sum(counts))
    directions = [angles[key] for key in ("azimuthal", "polar") if key in angles]
    text = f"{_product(cells)} cells of degree {mesh['degree']}, {_product(directions)} directions"
    return f"{text}, order {angles['order']}" if angles["order"] else text


def _product(counts: list[int]) -> str:
    return " × ".join(map(str, counts))


def refine(result: Result, written: str | None) -> str:
    """A row for each level, with each output and its change from the first row."""
    errors = result["discretization_errors"]
    headings = ["refined", "cells", "degree", "directions", "order", "unknowns", "seconds"]
    for name in result["outputs"]:
        headings += [name, "change"]
    lines = [headings]
    for row in result["rows"]:
        directions = [row[key] for key in ("azimuthal", "polar") if row[key]]
        line = [row["refined"], _product(row["cells"]), row["degree"], _product(directions)]
        line += [row["order"], f"{row['unknowns']:,}", show(row["seconds"], 2)]
        for name, value in row["outputs"].items():
            change = row["changes"][name]
            line += [value, f"{100 * change:+.2g}%" if change else ""]
        lines.append(line)
    estimates = {name: with_error(value, errors[name]) for name, value in result["outputs"].items()}
    text = f"{table(lines, 7)}\n\nThe first row, with its estimated errors:\n"
    text += labelled_lines(estimates)
    return f"{text}\nwrote {written}" if written else text


def _time_by_phase(seconds: Mapping[str, float]) -> str:
    """The total, and in brackets each phase that took a notable time."""
    phases = []
    for name, taken in seconds.items():
        if name != "total" and taken >= _SHORTEST_PHASE:
            phases.append(f"{name.replace('_', ' ')} {taken:.3g}")
    text = f"{seconds['total']:.3g} s"
    if phases:
        text += f" ({', '.join(phases)})"
    return text


def train(result: Result, absolute_tolerances: Mapping[str, float]) -> str:
    """Why training ended, and how good the model is. An absolute tolerance of 0 means none."""
    dimension = str(result["dimension"])
    if result["resumed_from"]:
        dimension += f", resumed from {result['resumed_from']}"
    reason = StopReason(result["stopped_by"])
    stopped_by = f"{reason}: {reason.explanation}"
    if reason.is_early:
        stopped_by += "; go on with --resume"

    last_step = result["history"][-1]
    model = {
        "model": result["model"],
        "discretisation": _counts(result["discretization"]),
        "dimension": dimension,
        "adjoint dimension": result["adjoint_dimension"],
        "stopped by": stopped_by,
        "spectral ratio": show(last_step["spectral_ratio"], 3),
        "largest residual": show(last_step["largest_residual"], 3),
        "bound / norm, training set": show(last_step["largest_relative_bound"], 3),
    }
    outputs = {
        f"output {name}": _tolerance_report(report, absolute_tolerances[name])
        + _discretization_report(report)
        for name, report in result["outputs"].items()
    }
    time = {"time": _time_by_phase(result["seconds"])}
    return labelled_lines(model, outputs, _interpolated_fields(result), time)


def _discretization_report(report: Result) -> str:
    error = report["discretization_error"]
    return "" if error is None else f"; the discretisation adds up to about {error:.2g}"


def _tolerance_report(report: Result, absolute_tolerance: float) -> str:
    """The accuracy that an output has reached, and whether that meets its tolerance."""
    reached = report["reached"]
    tolerance = report["tolerance"]
    if reached is None:
        return "its error is not known"
    text = f"within {reached:.2g} of its value"
    if not tolerance:
        return text
    if absolute_tolerance:
        # Values below absolute_tolerance / tolerance have their errors measured against that level.
        absolute_error = reached * absolute_tolerance / tolerance
        text += f" or {absolute_error:.2g} absolutely, whichever is more"
    verdict = "met" if report["met"] else "MISSED"
    return f"{text}; the tolerance {tolerance:g} is {verdict}"


def validate(result: Result) -> str:
    """A table of the errors at each dimension, and one of the outputs' errors."""
    text = (
        f"{records_table(result['history'], 3)}\n"
        f"Largest values over {result['count']} full solves. "
        f"Smallest bound / error: {show(result['smallest_effectivity'], 3)}"
    )
    outputs = [{"output": name, **errors} for name, errors in result["outputs"].items()]
    if outputs:
        text += f"\n\n{records_table(outputs, 3)}"
    return text


def uq(result: Result) -> str:
    """A table of each output's statistics, and one of its Sobol indices."""
    statistics: list[list[Any]] = [
        ["output", "mean", "std", "5%", "median", "95%", "discretisation"]
    ]
    indices: list[list[Any]] = [["output", "parameter", "Sobol first", "Sobol total"]]
    for name, output in result["outputs"].items():
        quantiles = [output["quantiles"][level] for level in ("0.05", "0.5", "0.95")]
        error = output["discretization_error"]
        figures = [output["mean"], output["std"], *quantiles]
        # The discretisation shifts all figures by about the same share of themselves.
        digits = min(meaningful_digits(output["mean"], error), _DIGITS_OF_STATISTICS)
        statistics.append([name, *(show(x, max(digits, 2)) for x in figures), show(error, 2)])
        for parameter, first_order in output["sobol_first"].items():
            total = output["sobol_total"][parameter]
            indices.append([name, parameter, _sobol_index(first_order), _sobol_index(total)])
    return f"{table(statistics)}\n\n{table(indices)}"


def _sobol_index(index: float | None) -> str | None:
    # The estimate of an index near 0 may be just below it, and "z" prints -0.000 as 0.000.
    return None if index is None else f"{index:z.3f}"


def calibrate(result: Result) -> str:
    """A table of the fitted parameters, one of the measurements, and the misfit."""
    parameters = [["parameter", "value", "standard error"]]
    for name, value in result["parameters"].items():
        parameters.append([name, value, show(result["standard_errors"][name], 2)])
    if result["chi_square"] is None:
        misfit = "There is no column 'sigma', so standard errors can come only from the misfit."
    else:
        misfit = f"χ² = {result['chi_square']:.3g}"
    return f"{table(parameters, 7)}\n\n{records_table(result['measurements'], 7)}\n{misfit}"


def plot(result: Result) -> str:
    return f"wrote {result['picture']}"


def doctor(result: Result) -> str:
    """The facts of the installation, and below them its problems and any advice."""
    facts = {
        name.replace("_", " "): value
        for name, value in result.items()
        if name not in ("problems", "advice")
    }
    notes = [f"problem: {text}" for text in result["problems"]]
    notes += [f"advice: {text}" for text in result["advice"]]
    if not notes:
        notes = ["All is well."]
    return "\n".join([labelled_lines(facts), "", *notes])
