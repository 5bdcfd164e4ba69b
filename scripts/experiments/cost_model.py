"""A model of the time of each phase, fitted on one and two ranks and projected to many.

It is for a 3D cube at degree 1, in groups that scatter down. docs/performance.md gives its
formulas.
"""

import math
import tempfile
from collections.abc import Callable, Sequence
from dataclasses import asdict, dataclass
from typing import Any

import numpy as np
from scipy.optimize import nnls

import rbrte_mpi as rb
from rbrte_mpi.cli.layout import table
from rbrte_mpi.compiled.lanes import WIDTH
from rbrte_mpi.parallel.communicator import Communicator
from rbrte_mpi.parallel.tsqr import GrowingTsqr
from rbrte_mpi.storage.hdf5 import writing
from rbrte_mpi.storage.sealed import write_sealed
from rbrte_mpi.transport.sweep.sweeper import BUNDLE

from experiments import cases, measurements
from experiments.measurements import Settings, best_time
from experiments.processes import isolated

_SMALL_REDUCTIONS = 4  # For each sweep. A collective error check precedes every message.
# Arrays as large as a state that are summed for each snapshot: for its zones, and for its outputs.
_SUMS_PER_SNAPSHOT = 2
# Those, the small ones for its profile, norm, outputs and spectral ratio, and its share of the
# pass's own. This number is counted on two ranks.
_REDUCTIONS_PER_SNAPSHOT = 11
_SWEEPS_PER_SNAPSHOT = 2  # For those sums, and for the pass.
_FITTED_DIMENSION = 8  # The trainings of the fit stop here.

_EFFICIENT_DIRECTIONS = 32  # On a rank, as the teams are chosen.
_OCTANTS = 8  # Directions of different octants cannot share a bundle.
_BASIS_SIZE = 8  # The DG coefficients of a cell, in 3D at degree 1.
_FLOAT_BYTES = 8
_SITE_BYTES = _BASIS_SIZE * _FLOAT_BYTES  # Of one angular moment.


@dataclass(frozen=True)
class Size:
    """A cube with `side` cells along each axis. A site is a cell in a group."""

    side: int
    azimuthal: int
    polar: int
    groups: int

    def __str__(self) -> str:
        return f"{self.side}³ cells, {self.directions} directions, {self.groups} group(s)"

    @property
    def sites(self) -> int:
        return self.side**3 * self.groups

    @property
    def directions(self) -> int:
        return self.azimuthal * self.polar

    def problem(self) -> Settings:
        stated = cases.banded(self.groups) | cases.grid(3, self.side, self.azimuthal, self.polar)
        stated["parameters"]["rho"] = [0.5, 2]
        stated["training"] |= {"max_dimension": _FITTED_DIMENSION, "certify": True, "pilot": True}
        return stated

    def rows(self, ranks: int) -> int:
        """Sites times directions on the fullest rank."""
        return self.sites * math.ceil(self.directions / ranks)

    def sweep_work(self, ranks: int) -> list[int]:
        """Visits of a site, and sites times vector lanes, on the fullest rank."""
        own = math.ceil(self.directions / ranks)
        bundles = max(math.ceil(_OCTANTS / ranks), math.ceil(own / BUNDLE))
        return [
            self.sites * bundles,
            self.sites * bundles * WIDTH * math.ceil(own / bundles / WIDTH),
        ]

    def traffic(self, sweeps: float) -> dict[str, float]:
        """The collectives of a solve outside PETSc, and the bytes of their buffers.

        Each sweep sums the angular moments and gathers them, and each cycle does so with its nodes.
        """
        nodes = self.groups * (self.side + 1) ** 3
        bytes_per_sweep = 2 * _FLOAT_BYTES * (_BASIS_SIZE * self.sites + nodes)
        messages = sweeps * self.groups * (5 + _SMALL_REDUCTIONS)
        return {
            "messages": messages,
            "bytes": sweeps * bytes_per_sweep + 5 * _SITE_BYTES * self.sites,
        }

    def snapshot_traffic(self) -> dict[str, float]:
        """The same for each snapshot of a pass, but for the triangles, which are small."""
        profile = _FLOAT_BYTES * self.side**3
        volume = _SUMS_PER_SNAPSHOT * _SITE_BYTES * self.sites + profile
        return {"messages": _REDUCTIONS_PER_SNAPSHOT, "bytes": volume}


@dataclass(frozen=True)
class Costs:
    """Seconds, but for the number of sweeps and the bandwidth."""

    sweeps: float
    site_visit: float
    site_lane: float
    diffusion_site: float
    diffusion_doubling: float  # What each doubling of the ranks adds to a group's solve.
    replicated_site: float
    flux_row: float  # Work on the angular flux outside the sweeps.
    warm_start: float  # A training's solve, as a fraction of one from nothing.
    certificate_solves: float  # The certificate, in such solves. They follow each other.
    pilot_snapshot: float  # A pilot's size is limited, and more ranks do not make it quicker.
    factorisation_row: float  # For each snapshot, while the basis is as small as in the fit.
    reflection_row: float  # What each earlier snapshot adds to that.
    writing_site: float  # A round's checkpoints go side by side, but rank 0 alone writes the model.
    latency: float
    bandwidth: float

    def _sweep(self, size: Size, ranks: int) -> float:
        visits, lanes = size.sweep_work(ranks)
        return visits * self.site_visit + lanes * self.site_lane

    def _exchange(self, messages: float, volume: float, ranks: int) -> float:
        """An allreduce moves its buffer twice, and a gather once."""
        return (
            2 * messages * math.log2(ranks) * self.latency
            + 1.5 * volume * (1 - 1 / ranks) / self.bandwidth
        )

    def solve(self, size: Size, ranks: int) -> dict[str, float]:
        """The seconds of each phase of one full solve."""
        traffic = size.traffic(self.sweeps)
        return {
            "sweep": self.sweeps * self._sweep(size, ranks),
            "messages": self._exchange(traffic["messages"], traffic["bytes"], ranks),
            "diffusion": self.diffusion_site * size.sites / ranks
            + self.diffusion_doubling * size.groups * math.log2(ranks),
            "other": self.replicated_site * size.sites + self.flux_row * size.rows(ranks),
        }

    def training(
        self, size: Size, ranks: int, teams: int = 1, dimension: int = 64
    ) -> dict[str, float]:
        """The seconds of each phase of a piloted training, if its blocks fill the sweep's vectors.

        The first solve and the certificate have all ranks, unless a team has all that they can use.
        """
        on_team = sum(self.solve(size, ranks // teams).values())
        is_team_full = ranks // teams >= size.directions // _EFFICIENT_DIRECTIONS
        alone = on_team if is_team_full else sum(self.solve(size, ranks).values())
        # The first turn of the teams has little to start from.
        turns = math.ceil((dimension - 1) / teams)
        reflections = max(dimension - _FITTED_DIMENSION, 0) * self.reflection_row
        regeneration = self._sweep(size, ranks) + self.replicated_site * size.sites / self.sweeps
        traffic = size.snapshot_traffic()
        broadcast = _SITE_BYTES * size.sites if teams > 1 else 0
        return {
            "certificate": self.certificate_solves * alone,
            "pilot": dimension * self.pilot_snapshot * size.groups,
            "solves": alone + (1 + (turns - 1) * self.warm_start) * on_team,
            "regeneration": dimension * _SWEEPS_PER_SNAPSHOT * regeneration,
            "local_qr": dimension * size.rows(ranks) * (self.factorisation_row + reflections),
            "messages": dimension
            * self._exchange(traffic["messages"], traffic["bytes"] + broadcast, ranks),
            "writing": (dimension + turns) * self.writing_site * size.sites,
        }


SMALL, LARGER = Size(16, 8, 8, 2), Size(24, 16, 8, 3)
PROJECTED = Size(64, 32, 32, 7), Size(64, 128, 64, 7), Size(64, 256, 256, 7)


def _solve(size: Size, ranks: int = 1) -> dict[str, float]:
    return isolated(measurements.solve, size.problem(), {}, 3, ranks=ranks)


def _train(size: Size, ranks: int = 1) -> dict[str, float]:
    return isolated(measurements.train, size.problem(), {}, 2, ranks=ranks)


def _reflection_row() -> float:
    """For each site, direction and snapshot, the seconds that each other one adds to the QR."""
    rows, columns = 2**18, 64
    factor = GrowingTsqr(rows, columns)
    values = np.random.default_rng(0).random((columns, rows))

    def factorise() -> None:
        factor.next_rows(rows)
        factor.room(0, columns)[:] = values
        factor.append(columns)

    return best_time(factorise, 3) * _BASIS_SIZE / rows / columns**2


def _writing_site() -> float:
    """The seconds per site to write an iteration state to a checkpoint."""
    state = np.random.default_rng(0).random((10**6, 8))

    def write() -> None:
        with writing(f"{folder}/snapshot.h5", "checkpoint") as file:
            write_sealed(file, {"unknowns": state})

    with tempfile.TemporaryDirectory() as folder:
        return best_time(write, 3) / len(state)


def fit(latency: float, bandwidth: float) -> Costs:
    """Measure the costs on this machine. The network's latency and bandwidth are given.

    Two solves that differ only in their directions tell the work per site from that per direction,
    by non-negative least squares. A solve on two ranks and a short training give the rest.
    """
    sizes = [SMALL, Size(16, 32, 16, 2)]
    runs = [_solve(size) for size in sizes]
    on_two = _solve(SMALL, 2)
    training = _train(sizes[1])
    (visit, lane), _ = nnls(
        [size.sweep_work(1) for size in sizes], [run["sweep"] / run["sweeps"] for run in runs]
    )
    (replicated, flux_row), _ = nnls(
        [[size.sites, size.rows(1)] for size in sizes],
        [run["total"] - run["sweep"] - run["diffusion"] for run in runs],
    )
    each = {name: seconds / training["dimension"] for name, seconds in training.items()}
    regeneration = _SWEEPS_PER_SNAPSHOT * runs[1]["sweep"] / runs[1]["sweeps"]
    return Costs(
        sweeps=runs[1]["sweeps"],
        site_visit=visit,
        site_lane=lane,
        diffusion_site=runs[0]["diffusion"] / SMALL.sites,
        diffusion_doubling=max(on_two["diffusion"] - runs[0]["diffusion"] / 2, 0) / SMALL.groups,
        replicated_site=replicated,
        flux_row=flux_row,
        warm_start=each["full_solves"] / runs[1]["total"],
        certificate_solves=training["certificate"] / runs[1]["total"],
        pilot_snapshot=each["pilot"] / sizes[1].groups,
        factorisation_row=(each["factorization"] - regeneration) / sizes[1].rows(1),
        reflection_row=_reflection_row(),
        writing_site=_writing_site(),
        latency=latency,
        bandwidth=bandwidth,
    )


def _start_counting() -> dict[str, float]:
    """Counts of the collectives from now on, and of the bytes that they return.

    It wraps methods of `Communicator` for good, so it must have its processes to itself.
    """
    counts = {"messages": 0.0, "bytes": 0.0}

    def counting(method: Callable[..., Any]) -> Callable[..., Any]:
        def counted(*arguments: Any) -> Any:
            result = method(*arguments)
            counts["messages"] += 1
            counts["bytes"] += getattr(result, "nbytes", 0)
            return result

        return counted

    for name in ("_reduce", "join", "fill_halo"):
        setattr(Communicator, name, counting(getattr(Communicator, name)))
    return counts


def counted_traffic(stated: Settings) -> dict[str, float]:
    """Of one real solve. Collective."""
    counts = _start_counting()
    return {"sweeps": rb.solve(stated, estimate=False).sweeps} | counts


def counted_snapshot_traffic(stated: Settings) -> dict[str, float]:
    """For each snapshot of the pass that follows a real pilot. Collective."""
    counts = _start_counting()
    at_report = {}  # The counts at each task's last report.

    def note(task: str, *_: Any) -> None:
        at_report[task] = dict(counts)

    stated["training"] |= {"certify": False, "max_dimension": 2 * _FITTED_DIMENSION}
    stated["parameters"]["rho"] = [0.1, 20]
    added = rb.train(stated, estimate=False, progress=note).dimension - 1
    return {
        what: (at_report["training"][what] - at_report["solving"][what]) / added for what in counts
    }


def print_projection(latency: float, bandwidth: float) -> None:
    """Fit the model, test it on a larger problem, and project training to many ranks."""
    costs = fit(latency, bandwidth)
    print(f"Fitted here:\n{table(asdict(costs).items(), 3)}\n")
    _print_comparison(costs)
    for size in PROJECTED:
        _print_training_times(costs, size)


def _print_comparison(costs: Costs) -> None:
    """Print the model beside measurements of a problem that had no part in its fit."""
    rows: list[Sequence[Any]] = [("Outside the fit: " + str(LARGER), "model", "measured")]
    for ranks in (1, 2):
        rows.append(
            (
                f"solve, {ranks} rank(s)",
                sum(costs.solve(LARGER, ranks).values()),
                _solve(LARGER, ranks)["total"],
            )
        )
    phases = costs.training(LARGER, 2, 2, _FITTED_DIMENSION)
    rows.append(("training, 2 teams of 1 rank", sum(phases.values()), _train(LARGER, 2)["total"]))
    for ranks in (8, 16):
        counted = isolated(counted_traffic, LARGER.problem(), ranks=ranks)
        rows += [
            (f"{what}, {ranks} ranks", x, counted[what])
            for what, x in LARGER.traffic(counted["sweeps"]).items()
        ]
        counted = isolated(counted_snapshot_traffic, SMALL.problem(), ranks=ranks)
        rows += [
            (f"{what} of a snapshot, {ranks} ranks, on {SMALL}", x, counted[what])
            for what, x in SMALL.snapshot_traffic().items()
        ]
    print(table(rows, 3))


def _print_training_times(costs: Costs, size: Size) -> None:
    """Print each phase's projected seconds by rank count, each with its best number of teams."""
    on_one_rank = costs.training(size, 1)
    lines = []
    for ranks in (1, 16, 64, 256, 1024):
        team_counts = [teams for teams in (1, 2, 4, 8, 16, 32) if teams <= ranks]
        choices = {teams: costs.training(size, ranks, teams) for teams in team_counts}
        teams, phases = min(choices.items(), key=lambda choice: sum(choice[1].values()))
        efficiency = sum(on_one_rank.values()) / sum(phases.values()) / ranks
        lines.append([ranks, teams, *phases.values(), f"{efficiency:.0%}"])
    print(f"\nPROJECTION, not a measurement: seconds of training to m = 64, {size}")
    print(table([["ranks", "teams", *on_one_rank, "efficiency"], *lines], 3))
