"""The benchmark's rows for scattering, groups, 3D, sizes and fine discretisations."""

import itertools
import math
from collections.abc import Iterator
from functools import partial

import rbrte_mpi as rb
from rbrte_mpi.full_order.problem_size import ProblemSize

from experiments import baselines, cases, measurements
from experiments.measurements import DGEMM_SIZE
from experiments.processes import isolated
from experiments.targets import Row, alternating, in_units, ratio, require_same, unit


def scattering() -> Iterator[Row]:
    """The cost of forward scattering against isotropic, and the atmosphere against DISORT."""
    twins = [cases.thick(phase) for phase in ({"henyey_greenstein": 0.9}, "isotropic")]
    forward, isotropic = (isolated(measurements.solve, x, {}, 1)["sweeps"] for x in twins)
    yield ratio("g = 0.9, order 7, against isotropic: sweeps", forward, isotropic, 3)
    forward, isotropic = (1e9 * isolated(measurements.sweep, x, {}) for x in twins)
    yield ratio("  a sweep with its moments", forward, isotropic, 5)
    found = isolated(baselines.beside_disort)
    detail = f"{1e6 * found['model']:.0f} µs at m = {found['dimension']}"
    detail += f"; nanodisort {1e6 * found['disort']:.0f} µs"
    yield Row(
        "Atmosphere, R and T to 1e-4, against nanodisort",
        found["disort"] / found["model"],
        "×",
        detail,
        at_least=10,
    )
    yield ratio("  the full solve over nanodisort", found["full"], found["disort"])


def groups() -> Iterator[Row]:
    """How the cost grows with the energy groups."""
    one, ten = alternating(
        2,
        *(
            partial(
                isolated, measurements.solve, cases.banded(g), {"mesh.nx": 60, "mesh.ny": 60}, 3
            )
            for g in (1, 10)
        ),
    )
    yield ratio(
        "10 groups that scatter down, against 10 solves of one",
        ten["total"],
        10 * one["total"],
        1.3,
    )
    yield Row(
        "C5G7 water, 50 cm",
        isolated(measurements.solve, cases.water(), {}, 1)["sweeps"],
        "sweeps",
        at_most=60,
    )
    for task in (measurements.solve, measurements.train):
        few, many = (isolated(task, cases.banded(count), {}, 2) for count in (5, 50))
        for key, quantity in (("total", "time"), ("memory", "memory")):
            yield ratio(
                f"Ten times the groups: {quantity} to {task.__name__}", many[key], few[key], 12
            )


def space() -> Iterator[Row]:
    """Sweeps and solves on cubes of growing size."""
    seconds = isolated(measurements.sweep, cases.cube(40), {})
    yield Row(
        "3D sweep per cell and direction",
        seconds * 2 * DGEMM_SIZE**3 / unit(),
        "flops",
        f"{1e9 * seconds:.2f} ns",
        600,
    )
    small, middle, large = (
        isolated(measurements.solve, cases.cube(cells), {}, repeats)
        for cells, repeats in ((19, 2), (40, 2), (80, 1))
    )
    yield in_units("40³ cells, 16 × 8 directions, c = 0.99", middle["total"], 60)
    yield ratio("  sweeps on 80³ against 19³", large["sweeps"], small["sweeps"], 1.1)
    yield ratio(
        "  40³ against 19³, scaled to ten times the cells",
        middle["total"] * 10 * 19**3 / 40**3,
        small["total"],
        12,
    )
    yield ratio("  80³ against 40³, likewise", large["total"] * 10 / 8, middle["total"], 12)
    estimate = ProblemSize.of(rb.load_problem(cases.cube(80))).solve_bytes(1)
    yield Row(
        "80³ cells",
        large["memory"] / 1e9,
        "GB",
        f"{large['total']:.0f} s; check says {estimate / 1e9:.2g}",
        6,
    )


def sizes() -> Iterator[Row]:
    """The cost of training when lengths are parameters."""
    found = isolated(measurements.model, cases.THICKNESSES, {})
    yield in_units(
        "Three thicknesses, each over a factor of 4",
        found["total"] if found["is_met"] else math.inf,
        40,
    )
    stretched, fixed = (
        isolated(measurements.train, cases.block(x), {}, 2)["total"] for x in (True, False)
    )
    yield ratio("2D training, two sizes against two cross sections", stretched, fixed, 3)


def _sweep_per_unknown(dimension: int, degree: int, is_graded: bool) -> dict[str, float]:
    """Its nanoseconds, as "total"."""
    seconds = isolated(measurements.sweep, cases.of_degree(dimension, degree, is_graded), {})
    return {"total": 1e9 * seconds / (degree + 1) ** dimension}


def fine() -> Iterator[Row]:
    """The cost of high degrees, and the gain of two grids with thousands of directions."""
    for dimension, is_graded in itertools.product((2, 3), (False, True)):
        runs = [partial(_sweep_per_unknown, dimension, degree, is_graded) for degree in (1, 2, 3)]
        linear, *higher = alternating(2, *runs)
        mesh = f"{dimension}D {'graded' if is_graded else 'uniform'}"
        for degree, found in enumerate(higher, start=2):
            label = f"Sweep per unknown, {mesh}, degree {degree} against 1"
            yield ratio(label, found["total"], linear["total"], 2)
    many = cases.duct_counts(64, 32)
    one, two = alternating(
        2,
        partial(isolated, measurements.solve_on_one_grid, "duct", many, 2),
        partial(isolated, measurements.solve, "duct", many, 2),
    )
    require_same(two["norm"], one["norm"])
    label = "Duct, (64,32) directions, two grids against one"
    yield ratio(label, one["total"], two["total"], at_least=3)
    yield ratio("  sweeps of all directions", one["sweeps"], two["sweeps"])


GROUPS = scattering, groups, space, sizes, fine
