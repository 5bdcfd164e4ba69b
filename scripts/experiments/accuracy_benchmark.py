"""The cost of the discretisation's estimate, and the time to an accuracy."""

import json
import os
import subprocess
from collections.abc import Iterator
from pathlib import Path

from experiments import cases, measurements
from experiments.processes import isolated
from experiments.targets import Row, in_units, ratio


def estimate() -> Iterator[Row]:
    """The estimate's time over the solve's, on the counts that are stated."""
    stated = {
        "lattice": {},
        "shielding": cases.SHIELDING_COUNTS,
        "optical": cases.OPTICAL_COUNTS,
        "dose": cases.DOSE_COUNTS,
        "duct": cases.duct_counts(16, 8),
    }
    for name, settings in stated.items():
        found = isolated(measurements.estimated_solve, name, settings, 2)
        yield ratio(f"Estimate over solve, {name}", found["estimate"], found["total"], 10)
    found = isolated(measurements.estimated_solve, cases.cube(80), {}, 1)
    yield ratio("Estimate over solve, 80³ cells", found["estimate"], found["total"], 2)


def accuracy() -> Iterator[Row]:
    """Solves without any counts, with their search."""
    for name, stated in cases.HARD_SLABS.items():
        found = isolated(measurements.estimated_solve, stated, {"accuracy": 1e-4}, 3)
        yield in_units(f"To 1e-4, {name}", found["total"], 5)
    found = isolated(measurements.estimated_solve, "shielding", {"accuracy": 0.01}, 2)
    yield in_units("To 1%, shielding", found["total"], 40)


def monte_carlo() -> Iterator[Row]:
    """The time to 1% at the exit of `duct`, beside OpenMC's to a standard error of 1%.

    OPENMC_PYTHON names a Python that has OpenMC, such as that of a conda environment.
    """
    found = isolated(measurements.estimated_solve, "duct", {"accuracy": 0.01}, 1)
    value = found["outputs"]["exit"]
    yield in_units("To 1%, duct", found["total"], detail=f"exit = {value:.4e}")
    python = os.environ.get("OPENMC_PYTHON")
    if python is None:
        print("  Set OPENMC_PYTHON to compare with OpenMC.")
        return
    script = Path(__file__).with_name("openmc_duct.py")
    printed = subprocess.run([python, "-I", script], check=True, stdout=subprocess.PIPE, text=True)
    runs = [json.loads(line) for line in printed.stdout.splitlines()]
    for name, run in zip(("analogue", "implicit capture"), runs, strict=True):
        # The standard error falls with the root of the time.
        seconds = run["seconds"] * (run["relative_error"] / 0.01) ** 2
        detail = f"exit = {run['exit']:.4e} ± {run['relative_error']:.1%} in {run['seconds']:.0f} s"
        yield in_units(f"  OpenMC, {name}", seconds, detail=detail)
        deviations = abs(run["exit"] - value) / (run["relative_error"] * run["exit"])
        yield Row("    its distance from ours", deviations, "σ", at_most=3)


GROUPS = (estimate, accuracy, monte_carlo)
