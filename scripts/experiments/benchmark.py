"""Measure speed and memory, and print each figure beside its target."""

import argparse
import subprocess
import sys
import tempfile
from collections.abc import Iterator
from functools import partial
from pathlib import Path

from experiments import (
    accuracy_benchmark,
    baselines,
    cases,
    measurements,
    physics_benchmark,
    training_benchmark,
)
from experiments.measurements import DGEMM_SIZE, Settings, best_time, up_to
from experiments.processes import isolated
from experiments.targets import Row, alternating, in_units, microseconds, ratio, require_same, unit

LARGE = {"mesh.nx": 140, "mesh.ny": 140, "angles.azimuthal": 64, "angles.polar": 16}


def sweep() -> Iterator[Row]:
    """A sweep's cost per cell and direction, in the operations that DGEMM does in that time."""
    varying = {"region": [{"scattering": "mu_s * (20 + x*y)", "source": 1}]}
    for what, settings, target in (("constant σ", {}, 160), ("σ varying in cells", varying, 640)):
        seconds = isolated(measurements.sweep, "lattice", settings)
        # A product of two n × n matrices takes 2 n³ operations.
        flop = unit() / (2 * DGEMM_SIZE**3)
        label = f"Sweep per cell and direction, {what}"
        yield Row(label, seconds / flop, "flops", f"{1e9 * seconds:.2f} ns", at_most=target)


def solve() -> Iterator[Row]:
    """Full solves of the 2D examples against SciPy on assembled matrices, and on two ranks."""
    for name, target in (("lattice", 0.5), ("line-source", 1), ("pin-cell", 1.67)):
        (ours,) = alternating(3, partial(isolated, measurements.solve, name, {}, 8))
        yield in_units(f"Solve, {name}", ours["total"], target, f"{ours['sweeps']} sweeps")
        theirs = isolated(baselines.assembled_solve, name)
        require_same(theirs["norm"], ours["norm"])
        detail = f"SciPy {theirs['total']:.1f} s"
        yield Row("  against assembled SciPy", theirs["total"] / ours["total"], "×", detail)
    run = partial(isolated, measurements.solve, "lattice", LARGE, 5)
    one, two = alternating(3, run, partial(run, ranks=2))
    detail = f"{one['total']:.2f} s and {two['total']:.2f} s"
    label = "Solve, 140² cells, (64,16) directions, 2 ranks against 1"
    yield Row(label, one["total"] / two["total"], "×", detail, at_least=1.75)


def train() -> Iterator[Row]:
    """The time and memory of training the lattice, on one and two ranks, and with a certificate."""
    settings = up_to(30)
    run = partial(isolated, measurements.train, "lattice")
    one, two = alternating(3, partial(run, settings, 2), partial(run, settings, 2, ranks=2))
    certified = run(settings | {"training.certify": True}, 2)
    seconds = one["total"]
    peak = one["memory"]
    yield in_units("Training, lattice, m = 30", seconds, 100)
    yield Row("  memory", peak / 1e9, "GB", at_most=3.2)
    yield Row(
        "  2 ranks against 1", seconds / two["total"], "×", f"{two['total']:.1f} s", at_least=1.6
    )
    detail = f"{two['memory'] / 1e9:.2f} GB"
    yield Row("  memory of each of 2 ranks", 100 * two["memory"] / peak, "%", detail, at_most=60)
    added = 100 * certified["certificate"] / (certified["total"] - certified["certificate"])
    detail = f"{certified['certificate']:.1f} s"
    yield Row("  added by the certificate", added, "%", detail, at_most=60)
    growth = isolated(measurements.growth_over_solves, 300, ranks=2)
    yield Row("Growth of a rank over 300 solves", growth / 1e6, "MB", at_most=5)


def _slab_model(folder: str, method: str) -> str:
    path = f"{folder}/{method}.h5"
    settings = {"training.max_dimension": 15, "training.method": method}
    isolated(measurements.save_model, "two-material", settings, path)
    return path


def reduced() -> Iterator[Row]:
    """Training and reduced solves of the two-material slab, against pyMOR."""
    with tempfile.TemporaryDirectory() as folder:
        models = [_slab_model(folder, method) for method in ("g-res", "pg-res")]
        pymor = isolated(baselines.pymor_greedy, 22, 15, models)
    require_same(pymor["norm"], isolated(measurements.solve, "two-material", {}, 1)["norm"])
    settings = up_to(pymor["dimension"]) | {"training.method": "g-res"}
    ours = isolated(measurements.train, "two-material", settings, 5)["total"]
    label = f"Training, two-material, m = {pymor['dimension']}, against pyMOR"
    detail = f"{ours:.2f} s; pyMOR {pymor['training']:.1f} s"
    yield Row(label, pymor["training"] / ours, "×", detail, at_least=25)
    # The least gain over pyMOR, in a batch and for a single point.
    targets = {"Galerkin": (50, 5), "Petrov–Galerkin": (20, 5)}
    for (name, least_gains), times in zip(targets.items(), pymor["rivals"], strict=True):
        for kind, least, seconds in zip(("batch", "single"), least_gains, times, strict=True):
            label = f"Coefficients, m = 15, {name}, {kind}"
            detail = f"{1e6 * seconds:.2f} µs; pyMOR {1e6 * pymor['solve']:.0f} µs"
            yield Row(label, pymor["solve"] / seconds, "×", detail, at_least=least)


def predict() -> Iterator[Row]:
    """The start-up of `rbrte predict`, and the memory of a very large batch."""

    def whole_process(*command: str) -> dict[str, float]:
        run = partial(subprocess.run, command, check=True, stdout=subprocess.DEVNULL)
        return {"total": best_time(run, 3)}

    with tempfile.TemporaryDirectory() as folder:
        path = _slab_model(folder, "pg-res")
        rbrte = str(Path(sys.executable).with_name("rbrte"))
        ours, imports = alternating(
            5,
            partial(whole_process, rbrte, "predict", path, "--mu", "93,1.2"),
            partial(whole_process, sys.executable, "-c", "import numpy, scipy.linalg, h5py"),
        )
        detail = f"{ours['total']:.2f} s; imports {imports['total']:.2f} s"
        label = "rbrte predict against importing NumPy, SciPy, h5py"
        yield Row(label, ours["total"] / imports["total"], "×", detail, at_most=2)
        found = isolated(measurements.million_predictions, path)
    detail = f"{1e6 * found['seconds']:.1f} µs each, with bounds"
    yield Row(
        "A million predictions, memory over results", found["ratio"], "×", detail, at_most=1.25
    )


def growth() -> Iterator[Row]:
    """Time and memory must grow about linearly with cells, directions and training points."""
    base = up_to(6) | {"mesh.nx": 56}
    points = up_to(20) | {"training.points": [101, 200]}
    larger_cases: dict[str, tuple[str, Settings, Settings]] = {
        "cells": ("lattice", base, {"mesh.nx": 175, "mesh.ny": 224}),
        "directions": ("lattice", base, {"angles.azimuthal": 100, "angles.polar": 24}),
        "training points": ("two-material", points, {"training.points": [101, 2000]}),
    }
    for what, (name, settings, larger) in larger_cases.items():
        tasks = [measurements.train]
        if name == "lattice":  # A solve does not depend on the training points.
            tasks.append(measurements.solve)
        for task in tasks:
            small, large = (isolated(task, name, x, 3) for x in (settings, settings | larger))
            for key, quantity in (("total", "time"), ("memory", "memory")):
                label = f"Ten times the {what}: {quantity} to {task.__name__}"
                yield Row(label, large[key] / small[key], "×", at_most=12)


def snapshots() -> Iterator[Row]:
    """Certified trainings with many snapshots or parameters, and what their models cost."""
    lattice = isolated(measurements.model, "lattice", {})
    yield in_units("Lattice as shipped, certified", lattice["total"], 40)
    yield Row("  memory", lattice["memory"] / 1e9, "GB", at_most=1.1)
    yield ratio("  check's estimate over that", lattice["estimate"], lattice["memory"], 1.3)
    yield ratio("  factorisation over solves", lattice["factorization"], lattice["full_solves"], 1)
    yield Row("  model file", lattice["file"] / 1e6, "MB", at_most=12)
    yield microseconds("  coefficients, in a batch", lattice["coefficients"], 6)
    eight, sixteen = (isolated(measurements.model, cases.layers(count), {}) for count in (8, 16))
    yield in_units("Slab of 8 layers, 16 parameters, m = 50, certified", eight["total"], 30)
    yield microseconds("  coefficients, in a batch", eight["coefficients"], 60)
    yield ratio("  twice the layers: training", sixteen["total"], eight["total"], 2.5)
    yield ratio(
        "  twice the layers: coefficients", sixteen["coefficients"], eight["coefficients"], 2.5
    )
    corrected, plain = isolated(measurements.correction_cost, cases.DEEP)
    yield ratio("Outputs with bounds, corrected against not", corrected, plain, 2.5)


def shapes() -> Iterator[Row]:
    """Problems with thousands of boxes, or with expressions of thousands of terms."""
    few, many = (isolated(measurements.scattered_boxes, count) for count in (2000, 20_000))
    yield Row("2,000 scattered boxes on 40 × 40 cells, load and solve", few["total"], "s")
    yield Row("  memory", few["memory"] / 1e9, "GB", at_most=0.7)
    for key, quantity in (("total", "time"), ("memory", "memory")):
        yield ratio(f"  ten times the boxes: {quantity}", many[key], few[key], 12)
    for term in ("mu*exp(-(x - {0})**2 - {1}*y)", "(x > {0})*(y > {1})"):
        found = isolated(measurements.long_sum, term)
        yield Row(
            f"2,500 terms {term.format('a', 'b')}",
            found["memory"] / 1e9,
            "GB",
            f"{found['total']:.1f} s",
            0.7,
        )


def teams() -> Iterator[Row]:
    """What a second rank gains as a team of its own, and what batches cost in basis vectors."""
    run = partial(isolated, measurements.train, "lattice", {"training.batch": 2}, 1)
    one, two = alternating(2, run, partial(run, ranks=2))
    yield ratio(
        "Lattice, batch 2, two teams against one rank", one["total"], two["total"], at_least=1.8
    )
    run = partial(isolated, measurements.table_of_solves, "lattice", 60)
    one, two = alternating(2, run, partial(run, ranks=2))
    yield ratio("solve --samples, 2 ranks against 1", one["total"], two["total"], at_least=1.9)
    yield in_units("  each solve, on 1 rank", one["total"], 0.35)
    run = partial(isolated, measurements.solve, "lattice", {}, 8)
    one, two = alternating(2, run, partial(run, ranks=2))
    yield ratio("One lattice solve, 2 ranks against 1", one["total"], two["total"], at_least=1.4)
    single, batched = (
        isolated(
            measurements.train, "lattice", {"training.batch": batch, "training.tolerance": 1e-5}, 1
        )
        for batch in (1, 8)
    )
    yield ratio(
        "Lattice to a bound of 1e-5: vectors, batch 8 against 1",
        batched["dimension"],
        single["dimension"],
        1.3,
    )


_OWN = sweep, solve, train, reduced, predict, growth, snapshots, shapes, teams
GROUPS = {
    group.__name__: group
    for group in (
        *_OWN,
        *physics_benchmark.GROUPS,
        *accuracy_benchmark.GROUPS,
        *training_benchmark.GROUPS,
    )
}


def main() -> int:
    """Print the rows of the chosen groups as they are measured. The status is 1 if one misses."""
    parser = argparse.ArgumentParser("scripts/benchmark", description=__doc__)
    parser.add_argument("groups", nargs="*", metavar="GROUP", help=f"of {', '.join(GROUPS)}")
    chosen = parser.parse_args().groups or list(GROUPS)
    unknown = set(chosen) - set(GROUPS)
    if unknown:
        parser.error(f"unknown group {unknown.pop()}")
    print(f"T is one {DGEMM_SIZE}² DGEMM on one core, timed beside each row that uses it")
    missed = 0
    for name in chosen:
        for row in GROUPS[name]():
            print(row, flush=True)
            if not row.is_met:
                missed += 1
    print(f"{missed} target(s) missed")
    return 1 if missed else 0


if __name__ == "__main__":
    sys.exit(main())
