"""The benchmark's rows for training at the size that accuracy needs, and for its peer."""

import math
from collections.abc import Iterator
from typing import Any

from experiments import cases, measurements, polynomial_fit
from experiments.measurements import Settings
from experiments.processes import isolated
from experiments.targets import Row, in_units, ratio


def certified(
    what: str, found: dict[str, Any], most_units: float, most_bytes: float
) -> Iterator[Row]:
    """The rows of a `measurements.model`. One that misses a tolerance takes forever."""
    vectors = f"{found['dimension']} + {found['adjoint_dimension']} vectors"
    yield in_units(what, found["total"] if found["is_met"] else math.inf, most_units, vectors)
    foreseen = f"check says {found['estimate'] / 1e9:.2g}"
    yield Row("  memory", found["memory"] / 1e9, "GB", foreseen, most_bytes / 1e9)
    yield ratio("  the certificate's share", found["certificate"], found["total"], 0.5)
    yield ratio("  the whole over its solves", found["total"], found["full_solves"])


def _model(name: Any, settings: Settings) -> dict[str, Any]:
    return isolated(measurements.model, name, settings)


def examples() -> Iterator[Row]:
    """Certified trainings of the examples with fixed counts."""
    duct = _model("duct", cases.duct_counts(16, 8))
    yield from certified("Bent duct, (16,8) directions", duct, 120, 1e9)
    coarser = _model("duct", cases.duct_counts(48, 24, cells=(12, 20, 12)))
    yield from certified("Bent duct, 2,880 cells, (48,24) directions", coarser, 400, 2.5e9)
    yield from certified("7-group shield", _model("dose", cases.DOSE_COUNTS), 350, 1.5e9)
    yield from certified("Shielding", _model("shielding", cases.SHIELDING_COUNTS), 51, math.inf)
    yield from certified("Atmosphere", _model("atmosphere", cases.ATMOSPHERE_COUNTS), 20, math.inf)


def at_size() -> Iterator[Row]:
    """The duct with 2,048 directions, which has 159 million unknowns, on one rank and on two."""
    counts = cases.duct_counts(64, 32)
    one = _model("duct", counts)
    yield from certified("Bent duct, (64,32) directions", one, 2000, 8e9)
    two = isolated(measurements.train, "duct", counts, 1, ranks=2)
    yield ratio("  two ranks against one", one["total"], two["total"], at_least=1.7)
    yield ratio("  their memory together", two["summed_memory"] / 1e9, one["memory"] / 1e9, 1.5)


def widest_sky() -> Iterator[Row]:
    """The atmosphere with a cloud from 0.5 to 60 deep, and a sun down to a cosine of 0.15."""
    found = _model("atmosphere", cases.ATMOSPHERE_COUNTS | cases.WIDEST_SKY)
    yield from certified("The widest atmosphere", found, math.inf, math.inf)


def peer() -> Iterator[Row]:
    """A polynomial fit beside the reduced model, both for outputs good to 1e-3."""
    problems: list[tuple[str, Any, Settings]] = [
        ("Shielding", "shielding", cases.SHIELDING_COUNTS),
        ("Atmosphere", "atmosphere", cases.ATMOSPHERE_COUNTS),
        ("Six layers", cases.layered_shield(6), {}),
    ]
    for label, name, settings in problems:
        fit = isolated(polynomial_fit.fitted, name, settings, 1e-3)
        model = _model(name, settings)
        solves = model["dimension"] + model["adjoint_dimension"]
        detail = f"degree {fit['degree']}, error {fit['error']:.1e}; the model is certified: "
        yield Row(f"{label}: solves of the fit", fit["solves"], "", detail + str(model["is_met"]))
        yield ratio("  over the model's", fit["solves"], solves)
        yield ratio("  the seconds to build it, over the model's", fit["total"], model["total"])
        yield ratio("  µs a point, over the model's", 1e6 * fit["outputs"], 1e6 * model["outputs"])


GROUPS = examples, at_size, widest_sky, peer
