"""A model of the time of each phase, fitted on one and two ranks and projected to many.

It is for the lattice at degree 1. docs/performance.md gives its formulas.
"""

import math
from dataclasses import asdict, dataclass

import numpy as np

from rbrte_mpi.cli.reports import table
from rbrte_mpi.compiled.lanes import WIDTH
from rbrte_mpi.parallel.tsqr import merge_triangles
from rbrte_mpi.reduction.snapshots import pivoted_factor
from rbrte_mpi.transport.sweep import BUNDLE

from experiments import measurements
from experiments.measurements import Settings, best_time
from experiments.processes import isolated

STEPS, POINTS, COLUMNS = 30, 441, 91  # Of the training: its dimension, its set, and B at the end.
_SMALL_REDUCTIONS = 12  # For each sweep, roll calls included.


@dataclass(frozen=True)
class Size:
    side: int
    azimuthal: int
    polar: int

    @property
    def cells(self) -> int:
        return self.side**2

    @property
    def directions(self) -> int:
        return self.azimuthal * self.polar // 2

    @property
    def settings(self) -> Settings:
        angles = {"angles.azimuthal": self.azimuthal, "angles.polar": self.polar}
        return {"mesh.nx": self.side, "mesh.ny": self.side} | angles

    def rows(self, ranks: int) -> int:
        """Cells times directions on the fullest rank."""
        return self.cells * math.ceil(self.directions / ranks)

    def sweep_work(self, ranks: int) -> list[int]:
        """Visits of a cell, and cells times vector lanes, on the fullest rank."""
        own = math.ceil(self.directions / ranks)
        bundles = max(math.ceil(4 / ranks), math.ceil(own / BUNDLE))
        lanes = WIDTH * math.ceil(own / bundles / WIDTH)
        return [self.cells * bundles, self.cells * bundles * lanes]


@dataclass(frozen=True)
class Costs:
    """Seconds, but for the number of sweeps and the bandwidth."""

    sweeps: float
    cell_visit: float
    cell_lane: float
    diffusion_cell: float
    diffusion_doubling: float  # What each doubling of the ranks adds to a solve.
    replicated_cell: float
    flux_row: float  # Work on the angular flux outside the sweeps.
    warm_start: float  # A training's solve, as a fraction of one from nothing.
    factorisation_row: float
    merge: float
    pivoting: float
    search_point: float
    latency: float
    bandwidth: float

    def solve(self, size: Size, ranks: int) -> dict[str, float]:
        levels, flux_bytes = math.log2(ranks), 32 * size.cells * (1 - 1 / ranks)
        # An allreduce moves ρ twice, and the gather before the next sweep once.
        exchange = 3 * flux_bytes / self.bandwidth + (3 + _SMALL_REDUCTIONS) * levels * self.latency
        visits, lanes = size.sweep_work(ranks)
        return {
            "sweep": self.sweeps * (visits * self.cell_visit + lanes * self.cell_lane),
            "allreduce": self.sweeps * exchange,
            "diffusion": self.diffusion_cell * size.cells / ranks
            + self.diffusion_doubling * levels,
            "other": self.replicated_cell * size.cells + self.flux_row * size.rows(ranks),
        }

    def training(self, size: Size, ranks: int) -> dict[str, float]:
        message = self.latency + 8 * COLUMNS**2 / self.bandwidth
        tree = math.log2(ranks) * (self.merge + 2 * message) + self.pivoting
        return {
            "solves": STEPS * self.warm_start * sum(self.solve(size, ranks).values()),
            "local_qr": self.factorisation_row * size.rows(ranks),
            "tsqr_tree": STEPS * tree,
            "search": STEPS * self.search_point * math.ceil(POINTS / ranks),
        }


PAPER, LARGE, HUGE = Size(70, 40, 6), Size(140, 64, 16), Size(560, 128, 32)


def _solve(size: Size, ranks: int = 1) -> dict[str, float]:
    return isolated(measurements.solve, "lattice", size.settings, 8, ranks=ranks)


def _train(ranks: int) -> dict[str, float]:
    return isolated(measurements.train, "lattice", measurements.up_to(STEPS), 2, ranks=ranks)


def fit(latency: float, bandwidth: float) -> Costs:
    sizes = [Size(70, 16, 4), Size(70, 64, 16)]
    runs, on_two = [_solve(size) for size in sizes], _solve(sizes[0], 2)
    visit, lane = np.linalg.solve(
        [size.sweep_work(1) for size in sizes], [run["sweep"] / run["sweeps"] for run in runs]
    )
    replicated, flux_row = np.linalg.solve(
        [[size.cells, size.rows(1)] for size in sizes],
        [run["total"] - run["sweep"] - run["diffusion"] for run in runs],
    )
    diffusion, training = runs[0]["diffusion"], _train(1)
    triangle = np.triu(np.random.default_rng(0).random((COLUMNS, COLUMNS)))
    return Costs(
        sweeps=runs[1]["sweeps"],
        cell_visit=max(visit, 0),
        cell_lane=lane,
        diffusion_cell=diffusion / sizes[0].cells,
        diffusion_doubling=max(on_two["diffusion"] - diffusion / 2, 0),
        replicated_cell=replicated,
        flux_row=max(flux_row, 0),
        warm_start=training["full_solves"] / STEPS / _solve(PAPER)["total"],
        factorisation_row=(training["factorization"] + training["checkpoint"]) / PAPER.rows(1),
        merge=best_time(lambda: merge_triangles(triangle, triangle), 50),
        pivoting=best_time(lambda: pivoted_factor(triangle), 50),
        search_point=training["search"] / STEPS / POINTS,
        latency=latency,
        bandwidth=bandwidth,
    )


def print_projection(latency: float, bandwidth: float) -> None:
    costs = fit(latency, bandwidth)
    print(f"Fitted here:\n{table(asdict(costs).items(), 3)}\n")
    checks = [
        ("solve, 140² cells, 1 rank", costs.solve(LARGE, 1), _solve(LARGE)),
        ("solve, 140² cells, 2 ranks", costs.solve(LARGE, 2), _solve(LARGE, 2)),
        ("training, 70² cells, 2 ranks", costs.training(PAPER, 2), _train(2)),
    ]
    rows = [(what, sum(phases.values()), run["total"]) for what, phases, run in checks]
    print(table([("Runs outside the fit", "model", "measured"), *rows], 3))
    for size in (PAPER, LARGE, HUGE):
        for task in (costs.solve, costs.training):
            counts = [2**k for k in range(0, 11, 2) if 2**k <= size.directions]
            alone, lines = task(size, 1), []
            for ranks in counts:
                seconds = sum((phases := task(size, ranks)).values())
                lines.append([ranks, *phases.values(), seconds, sum(alone.values()) / seconds])
            what = f"{task.__name__}, {size.side}² cells, {size.directions} folded directions"
            print(f"\nPROJECTION, not a measurement: {what}")
            print(table([["ranks", *alone, "seconds", "speed-up"], *lines], 3))
