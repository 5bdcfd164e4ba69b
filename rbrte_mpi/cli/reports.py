"""Results as text for a person. Each function takes what --json would print."""

import itertools
import json
import math
from collections.abc import Iterable, Iterator, Mapping, Sequence
from typing import TYPE_CHECKING, Any

from rbrte_mpi.errors import printable
from rbrte_mpi.parallel.partition import batches
from rbrte_mpi.parallel.resources import format_bytes
from rbrte_mpi.reduction.stop_reason import StopReason

if TYPE_CHECKING:
    from rbrte_mpi.storage.prediction_file import Columns

Result = dict[str, Any]
_ROWS_AT_A_TIME = 1024


def _show(value: Any, digits: int = 10) -> str:
    if value is None or (isinstance(value, float) and math.isnan(value)):
        return "none"
    if isinstance(value, Mapping):
        return (
            ", ".join(f"{name} = {_show(entry, digits)}" for name, entry in value.items()) or "none"
        )
    return (
        f"{value:.{digits}g}"
        if isinstance(value, float)
        else " ".join(printable(str(value)).splitlines())
    )


def table(rows: Iterable[Sequence[Any]], digits: int = 4) -> str:
    cells = [[_show(value, digits) for value in row] for row in rows]
    widths = [max(map(len, column)) for column in zip(*cells, strict=True)]
    return "\n".join("  ".join(map(str.ljust, row, widths)).rstrip() for row in cells)


def pairs(*groups: Mapping[str, Any]) -> str:
    return table((item for group in groups for item in group.items()), digits=10)


def _seconds(seconds: Mapping[str, float]) -> str:
    parts = ", ".join(
        f"{name.replace('_', ' ')} {t:.3g}" for name, t in seconds.items() if name != "total" and t
    )
    return f"{seconds['total']:.3g} s" + (f" ({parts})" if parts else "")


def _interpolation(result: Result) -> dict[str, str]:
    return {
        f"interpolated {name}": f"{entry['terms']} terms, relative error {entry['error']:.1e}"
        for name, entry in result["interpolation"].items()
    }


def _terms(symbol: str, terms: list[Result]) -> str:
    """The number of terms, and the first θ's. Those of an interpolation are too long to help."""
    texts = [
        f"{t.get('kind', '')} θ = {t['theta']}".strip() for t in terms if len(t["theta"]) <= 60
    ]
    shown = texts[:8] + ["..."] * (len(terms) > len(texts[:8]))
    return f"{symbol} = {len(terms)}" + (f": {'; '.join(shown)}" if texts else "")


def check(result: Result) -> str:
    memory, reason = result["memory_per_rank"], result["no_bound_reason"]
    needs = f"{format_bytes(memory['solve'])} to solve"
    if memory["training"]:
        needs += f", {format_bytes(memory['training'])} to train to m = {result['max_dimension']}"
    ranges = [f"{name} in [{a:g}, {b:g}]" for name, (a, b) in result["parameters"].items()]
    return pairs(
        {
            "problem": f"{result['title']} is valid" if result["title"] else "valid",
            "parameters": ", ".join(ranges) or None,
            "mesh": f"{' × '.join(map(str, result['cells']))} cells of degree {result['degree']}",
            "directions": f"{result['directions']}, enough for {result['useful_ranks']} ranks",
            "groups": f"{result['groups']}, with scattering to order {result['order']}",
            "unknowns": f"{result['unknowns']:,}, solved by {result['solver']}",
            "operator terms": _terms("Q_A", result["operator_terms"]),
            "load terms": _terms("Q_b", result["load_terms"]),
        },
        {
            f"material {name}": {key: x for key, x in entry.items() if key != "edges"}
            for name, entry in (result["library"] or {}).items()
        },
        _interpolation(result),
        {
            "outputs": ", ".join(result["outputs"]) or None,
            "training points": result["training_points"],
            "error bound": f"none: {reason}" if reason else "available",
            "memory per rank": f"{needs}, on {result['ranks']} rank(s)",
            "advice": "training.batch = {batch}, which makes {teams} team(s)".format(
                **result["advice"]
            ),
        },
    )


def solve(result: Result) -> str:
    method = f"{result['sweeps']} sweep(s)" if result["sweeps"] else "direct"
    if result["diffusion_solver"]:
        method += f", diffusion by {result['diffusion_solver']}"
    return pairs(
        {name: result[name] for name in ("parameters", "norm", "flux_integral")},
        result["outputs"],
        {
            "balance": _show(result["balance"], 6),
            "solver": f"{method}, on {result['ranks']} rank(s)",
            "time": _seconds(result["seconds"]),
        },
    )


def _attainment(entry: Result, absolute: float) -> str:
    if entry["reached"] is None:
        return "its error is not known"
    verdict = f"; the tolerance {entry['tolerance']:g} is {'met' if entry['met'] else 'MISSED'}"
    reached = f"within {entry['reached']:.2g} of its value"
    if absolute and entry["tolerance"]:
        least = entry["reached"] * absolute / entry["tolerance"]
        reached += f" or {least:.2g} absolutely, whichever is more"
    return reached + verdict * bool(entry["tolerance"])


def train(absolute_tolerances: Mapping[str, float], result: Result) -> str:
    last = result["history"][-1]
    reason = StopReason(result["stopped_by"])
    advice = "; go on with --resume" if reason.is_early else ""
    resumed = f", resumed from {result['resumed_from']}" if result["resumed_from"] else ""
    return pairs(
        {
            "model": result["model"],
            "dimension": f"{result['dimension']}{resumed}",
            "adjoint dimension": result["adjoint_dimension"],
            "stopped by": f"{reason}: {reason.explanation}{advice}",
            "spectral ratio": _show(last["spectral_ratio"], 3),
            "largest residual": _show(last["largest_residual"], 3),
            "bound / norm, training set": _show(last["largest_relative_bound"], 3),
        },
        {
            f"output {name}": _attainment(entry, absolute_tolerances[name])
            for name, entry in result["outputs"].items()
        },
        _interpolation(result),
        {"time": _seconds(result["seconds"])},
    )


def as_json(data: Any) -> str:
    return json.dumps(data, indent=1, allow_nan=False)


def _rows(columns: "Columns") -> Iterator[Sequence[Any]]:
    for batch in batches(len(columns["norm",]), _ROWS_AT_A_TIME):
        yield from zip(*(column[batch].tolist() for column in columns.values()), strict=True)


def prediction_json(columns: "Columns") -> Iterator[str]:
    """One line for each row, so that a large table is never held as text."""
    outputs = [key[1] for key in columns if key[0] == "outputs"]
    yield '{"predictions": ['
    for index, values in enumerate(_rows(columns), start=1):
        row: Result = {"parameters": {}, "outputs": {}, "output_bounds": {}, "gradients": None}
        row |= {"error_estimate": None, "output_estimates": dict.fromkeys(outputs)}
        for (*path, last), value in zip(columns, values, strict=True):
            place = row
            for name in path:
                place[name] = place.get(name) or {}
                place = place[name]
            place[last] = value if math.isfinite(value) else None
        yield f" {json.dumps(row)}{',' * (index < len(columns['norm',]))}"
    yield "]}"


def predict(columns: "Columns", written: list[str], what: str = "prediction") -> Iterator[str]:
    from rbrte_mpi.tables.csv_output import heading

    headings, count = list(map(heading, columns)), len(columns["norm",])
    if count == 1:
        yield pairs(dict(zip(headings, next(_rows(columns)), strict=True)))
    if written:
        yield f"wrote {count:,} {what}(s) to {' and '.join(written)}"
    elif count > 1:
        widths = [max(len(name), 14) for name in headings]
        for row in itertools.chain([headings], _rows(columns)):
            yield "  ".join(map(str.ljust, (_show(x, 8) for x in row), widths)).rstrip()


def records_table(records: list[Result], digits: int = 4) -> str:
    return table([list(records[0]), *(list(record.values()) for record in records)], digits)


def validate(result: Result) -> str:
    outputs = [{"output": name, **entry} for name, entry in result["outputs"].items()]
    return (
        f"{records_table(result['history'], 3)}\n"
        f"Largest values over {result['count']} full solves. "
        f"Smallest bound / error: {_show(result['smallest_effectivity'], 3)}"
    ) + (f"\n\n{records_table(outputs, 3)}" if outputs else "")


def uq(result: Result) -> str:
    moments = [["output", "mean", "std", "5%", "median", "95%"]]
    indices: list[list[Any]] = [["output", "parameter", "Sobol first", "Sobol total"]]
    for name, entry in result["outputs"].items():
        quantiles = (entry["quantiles"][level] for level in ("0.05", "0.5", "0.95"))
        moments.append([name, entry["mean"], entry["std"], *quantiles])
        for parameter, first in entry["sobol_first"].items():
            total = entry["sobol_total"][parameter]
            indices.append(
                [name, parameter, *(x if x is None else f"{x:z.3f}" for x in (first, total))]
            )
    return f"{table(moments, 5)}\n\n{table(indices)}"


def calibrate(result: Result) -> str:
    fitted = [["parameter", "value", "standard error"]]
    for name, value in result["parameters"].items():
        fitted.append([name, value, _show(result["standard_errors"][name], 2)])
    misfit = "\nThere is no column 'sigma', so standard errors can come only from the misfit."
    if result["chi_square"] is not None:
        misfit = f"\nχ² = {result['chi_square']:.3g}"
    return f"{table(fitted, 7)}\n\n{records_table(result['measurements'], 7)}{misfit}"


def demo(result: Result) -> str:
    seconds, bound = result["seconds"], result["error_bound"]
    diffusion = f", diffusion by {result['diffusion_solver']}" if result["diffusion_solver"] else ""
    model = f"a {result['method']} model of dimension {result['dimension']}"
    prediction = (
        f"{1e6 * seconds['prediction']:.3g} µs each over {result['predictions']:,} parameters, "
        f"{seconds['full_solve'] / seconds['prediction']:,.0f} times as fast; "
        f"{1e6 * seconds['prediction_with_bound']:.3g} µs with its bound"
    )
    return pairs(
        {
            "problem": f"{result['title']}, {result['unknowns']:,} unknowns",
            "full solve": f"{seconds['full_solve']:.2g} s on {result['ranks']} rank(s){diffusion}",
            "training": f"{seconds['training']:.3g} s for {model}",
            "prediction": prediction,
            "error": f"at most {_show(result['l2_error'], 2)} in {result['checks']} full solves",
            "error bound": f"at most {_show(bound, 2)} there" if bound else None,
            "wrote": f"{result['model']} and {result['picture']}",
        }
    )


def doctor(result: Result) -> str:
    facts = {
        name.replace("_", " "): value
        for name, value in result.items()
        if name not in ("problems", "advice")
    }
    notes = [f"problem: {text}" for text in result["problems"]] + [
        f"advice: {text}" for text in result["advice"]
    ]
    return "\n".join([pairs(facts), "", *(notes or ["All is well."])])
