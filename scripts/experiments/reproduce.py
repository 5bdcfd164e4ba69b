"""Run the experiments of Matsuda, Chen, Cheng and Li, "Reduced Basis Methods for Parametric
Steady-State Radiative Transfer Equation", and write their tables and figures.
"""

import argparse
import json
import subprocess
import sys
from collections.abc import Callable
from dataclasses import dataclass
from functools import partial
from itertools import pairwise
from pathlib import Path
from typing import Any

import rbrte_mpi as rb
from rbrte_mpi.cli.layout import records_table
from rbrte_mpi.full_order.problem_size import ProblemSize

from experiments import paper_figures as figures
from experiments import paper_runs as runs
from experiments.measurements import Settings, up_to
from experiments.paper_figures import column
from experiments.processes import isolated
from experiments.records import write_records

# The paper's algebra leaves out the weights of the directions.
METHODS: dict[str, Settings] = {
    label: {"training.method": label.lower(), "training.inner_product": "euclidean"}
    for label in ("G-L1", "G-Res", "PG-L1", "PG-Res")
}
FROM_CORNER = METHODS["PG-L1"] | {"training.first": [0.5, 8]}
TWO_POINTS = METHODS["PG-L1"] | {"training.candidates": 2}
EXTRA_METHODS: dict[str, dict[str, Settings]] = {
    "varying-scattering": {"G-Res, weighted": {"training.method": "g-res"}},
    "lattice": {"PG-L1 from (0.5, 8)": FROM_CORNER, "PG-L1, k = 2": TWO_POINTS},
}
TIMED_METHODS = {"lattice": METHODS | {"PG-L1": FROM_CORNER}, "line-source": METHODS}
SLABS = ("homogeneous", "two-material", "varying-scattering")
QUICK_CELLS = {"lattice": 14, "line-source": 20, "pin-cell": 16}


def _cells(count: int) -> Settings:
    return {"mesh.nx": count, "mesh.ny": count}


@dataclass(frozen=True)
class Study:
    """How the experiments are run: on how many ranks, at which size, and into which folder."""

    ranks: int
    quick: bool
    folder: Path

    def size(self, name: str) -> Settings:
        """The settings that shrink a 2D example for --quick. The slabs are small already."""
        if not self.quick or name in SLABS:
            return {}
        return _cells(QUICK_CELLS[name]) | {"angles.azimuthal": 8, "angles.polar": 2}

    def test_points(self, name: str) -> int:
        if self.quick:
            return 6
        return 20 if name == "line-source" else 100

    def run(self, label: str, function: Callable[..., Any], name: str, *arguments: Any) -> Any:
        print(f"running {name}: {label}", file=sys.stderr, flush=True)
        return isolated(function, name, *arguments, ranks=self.ranks)

    def write(self, name: str, rows: list[dict[str, Any]], details: Any = None) -> None:
        """Print the rows and write them as NAME.csv, with any details as NAME.json."""
        write_records(self.folder / f"{name}.csv", rows)
        if details is not None:
            (self.folder / f"{name}.json").write_text(json.dumps(details))
        print(f"\n{name}\n{records_table(rows)}\n")


def _summary(label: str, run: dict[str, Any]) -> dict[str, Any]:
    """One method's row of a convergence table, from a result of `paper_runs.convergence`."""
    test = run["test"]["history"]
    errors = column(test, "l2_error")
    residuals = column(test, "residual")
    row = {"method": label, "m": len(test), "stopped_by": run["stopped_by"]}
    for power in (1, 2, 3, 6):
        reached = (m for m, error in enumerate(errors, 1) if error <= 10.0**-power)
        row[f"m_for_1e-{power}"] = next(reached, None)
    on_boundary = [
        any(step["parameters"][name] in ends for name, ends in run["ranges"].items())
        for step in run["training"][1:10]
    ]
    return row | {
        "l2_error": errors[-1],
        "residual": residuals[-1],
        "largest_l2/residual": max(e / r for e, r in zip(errors, residuals, strict=True)),
        "residual_rises": sum(later > earlier for earlier, later in pairwise(residuals)),
        "condition": max(column(test, "condition")),
        "picks_2-10_on_boundary": sum(on_boundary),
        "least_bound/error": run["test"]["smallest_effectivity"],
        "median_bound/error": run["test"]["median_effectivity"],
    }


def convergence(name: str, study: Study) -> None:
    """Train one example by each method, and compare the errors as the dimension grows."""
    size = study.size(name)
    count = study.test_points(name)
    found = {
        label: study.run(label, runs.convergence, name, size | method, count)
        for label, method in (METHODS | EXTRA_METHODS.get(name, {})).items()
    }
    study.write(name, [_summary(label, run) for label, run in found.items()], found)
    drawings = [figures.errors, figures.spectra, figures.picks]
    if name == "two-material":
        drawings.append(figures.basis)
    for draw in drawings:
        draw(study.folder / f"{name}-{draw.__name__}.png", name, found)


def variants(study: Study) -> None:
    """Compare the formulas for the residual's norm, by the least residual that each reaches."""
    found = {
        name: {
            label: study.run(
                label,
                runs.variant_residuals,
                name,
                METHODS["PG-Res"],
                study.test_points(name),
                label,
            )
            for label in runs.RESIDUAL_FORMULAS
        }
        for name in SLABS[1:]
    }
    rows = [
        {"example": name, "formula": label, "m": len(curve), "least_residual": min(curve)}
        for name, curves in found.items()
        for label, curve in curves.items()
    ]
    study.write("variants", rows, found)
    figures.variants(study.folder / "variants.png", found)


def offline(study: Study) -> None:
    """Time each method's training, and the part of it that is spent in full solves."""
    rows = []
    for name, dimension in (("lattice", 30), ("line-source", 15)):
        settings = study.size(name) | up_to(dimension)
        enhanced = {"PG-L1, k = 2": TWO_POINTS} if name == "lattice" else {}
        found = {
            label: study.run(label, runs.offline_history, name, settings | method)
            for label, method in (TIMED_METHODS[name] | enhanced).items()
        }
        figures.offline(study.folder / f"{name}-offline.png", name, found)
        for label, steps in found.items():
            last = {key: steps[-1][key] for key in ("dimension", "seconds", "full_solve_seconds")}
            rows.append({"example": name, "method": label} | last)
    study.write("offline", rows)


def online(study: Study) -> None:
    # The table's number, the dimension, the cells per axis, further settings, and the points.
    """Time reduced and full solves on finer and finer meshes."""
    cases: Any = {
        "lattice": (2, 15, (21, 42, 63), {"angles.azimuthal": 20}, [[0.6, 11.5], [1.4, 8.5]]),
        "line-source": (3, 8, (20, 40, 80), {}, [[1], [5]]),
    }
    for name, (number, dimension, meshes, angles, points) in cases.items():
        rows = []
        if study.quick:
            meshes = meshes[:1]
        for cells in meshes:
            settings = angles | study.size(name) | _cells(cells) | up_to(dimension)
            unknowns = ProblemSize.of(rb.load_problem(name, settings)).unknowns
            arguments = runs.online_times, name, settings, TIMED_METHODS[name], points
            rows += [{"unknowns": unknowns} | x for x in study.run(f"{cells}² cells", *arguments)]
        rows.sort(key=lambda row: row["parameters"])
        study.write(f"table-{number}-{name}-seconds", rows)


def sweeps(study: Study) -> None:
    """Count the sweeps of source iteration from zero, and from a reduced model's guess."""
    found = {}
    dimensions = [5, 10, 15]
    coarser = _cells(QUICK_CELLS["pin-cell"] // 2 if study.quick else 40)
    model = METHODS["G-L1"] | up_to(dimensions[-1])
    for name in QUICK_CELLS:
        guesses = {"same": model, "coarser": model | coarser} if name == "pin-cell" else {}
        arguments = study.size(name), study.test_points(name), guesses, dimensions
        found[name] = study.run("source iteration", runs.mean_sweeps, name, *arguments)
    study.write("table-1-sweeps", [{name: run["zero"] for name, run in found.items()}])

    pin = found["pin-cell"]
    size = study.size("pin-cell")
    difference = study.run("two meshes", runs.mesh_difference, "pin-cell", size, coarser)
    rows = [
        {"m": m, "spectral_ratio": ratios[0], "from_zero": pin["zero"]}
        | {"from_model": same, "from_coarser_model": other, "mesh_difference": difference}
        for m, ratios, (same, other) in zip(dimensions, pin["ratios"], pin["guessed"], strict=True)
    ]
    study.write("table-4-guesses", rows)


EXPERIMENTS: dict[str, Callable[[Study], None]] = {
    **{name: partial(convergence, name) for name in (*SLABS, *QUICK_CELLS)},
    **{experiment.__name__: experiment for experiment in (variants, offline, online, sweeps)},
}


def main() -> int:
    """Run the named experiments, or all of them, and return the exit status."""
    parser = argparse.ArgumentParser("scripts/reproduce", description=__doc__)
    add = parser.add_argument
    add("names", nargs="*", metavar="EXPERIMENT", help=f"of {', '.join(EXPERIMENTS)}")
    add("-n", "--ranks", type=int, default=2, help="(default: 2)")
    add("--quick", action="store_true", help="small meshes, and few test points")
    add("-o", "--output", type=Path, default=Path("rbrte-paper"), metavar="FOLDER")
    arguments = parser.parse_args()
    unknown = set(arguments.names) - set(EXPERIMENTS)
    if unknown:
        parser.error(f"unknown experiment {unknown.pop()}; choose from {', '.join(EXPERIMENTS)}")
    try:
        arguments.output.mkdir(parents=True, exist_ok=True)
        for name in arguments.names or EXPERIMENTS:
            EXPERIMENTS[name](Study(arguments.ranks, arguments.quick, arguments.output))
    except (OSError, rb.RbrteError) as error:
        parser.exit(2, f"error: {error}\n")
    except subprocess.CalledProcessError as error:  # It has given its own message.
        return error.returncode
    print(f"wrote the tables and figures to {arguments.output}")
    return 0


if __name__ == "__main__":
    sys.exit(main())
