"""Warn of outputs that the discretisation leaves too far from the transport equation's.

A warning names the output, the cause and the remedy. Nothing here is collective.
"""

from collections.abc import Callable, Sequence

import numpy as np

from rbrte_mpi.arrays import Floats
from rbrte_mpi.discretization.error_estimate import Cause, ErrorEstimate
from rbrte_mpi.errors import warn_of_each
from rbrte_mpi.problem.accuracy import Demand

NOTABLE_ERROR = 0.05  # Of an output that states no accuracy.

_NOTABLE_CAUSE = 1 / 3  # Of the largest part. A cause with less is not named.
# Directions that are off by this share of a value make rays, which any finer mesh draws more
# sharply. The mesh's part then says little about the mesh.
_RAYS = 0.25

_NAMES = {
    Cause.DIRECTIONS: "too few directions",
    Cause.MESH: "the mesh",
    Cause.ORDER: "the order of scattering",
}


def allowed_errors(demands: Sequence[Demand], values: Floats) -> Floats:
    """The errors that need no warning, for (..., outputs) values."""
    shares = np.array([demand.accuracy or NOTABLE_ERROR for demand in demands])
    return np.maximum(shares * np.abs(values), [demand.absolute_tolerance for demand in demands])


def blamed_causes(parts: Floats, value: float) -> list[Cause]:
    """The causes to name, the largest first, from one output's (causes,) parts."""
    causes = [cause for cause in Cause if parts[cause] >= _NOTABLE_CAUSE * parts.max()]
    if Cause.DIRECTIONS in causes and parts[Cause.DIRECTIONS] > _RAYS * abs(value):
        return [Cause.DIRECTIONS]
    return sorted(causes, key=lambda cause: -parts[cause])


def how_far(error: float, value: float) -> str:
    """An error in words, such as "8.2%" or "12 times its value"."""
    if error < abs(value):
        return f"{float(f'{100 * error / abs(value):.2g}'):g}%"
    if error < 1e6 * abs(value):
        return f"{float(f'{error / abs(value):.2g}'):g} times its value"
    return f"{error:.2g}"


def remedy(causes: Sequence[Cause], dimension: int) -> str:
    """What to do about these causes in a problem whose counts are the user's own."""
    steps = {
        Cause.DIRECTIONS: "raise angles.azimuthal and angles.polar",
        Cause.MESH: "refine the mesh, most near sides and interfaces, or raise mesh.degree",
        Cause.ORDER: "raise angles.order, with the directions that it needs",
    }
    if dimension == 1:
        steps[Cause.DIRECTIONS] = 'raise angles.polar, with angles.rule = "double-gauss"'
    by_hand = "; ".join(steps[cause] for cause in dict.fromkeys(causes))
    return f"State accuracy = 0.01 to have the discretisation chosen. Or: {by_hand}."


def warn_if_inaccurate(
    demands: Sequence[Demand],
    estimates: Sequence[ErrorEstimate],
    place_of: Callable[[int], str],
    advice: Callable[[list[Cause]], str],
) -> None:
    """Give one warning for all outputs whose error is too large in any of the estimates.

    `place_of` gives the words for an estimate's index, such as " in row 3", and `advice` those for
    the causes that are named.
    """
    if not estimates:
        return
    values = np.array([estimate.values for estimate in estimates])
    errors = np.array([estimate.errors for estimate in estimates])
    allowed = np.maximum(allowed_errors(demands, values), [x.floors for x in estimates])
    with np.errstate(all="ignore"):
        excesses = np.where(errors > allowed, errors / allowed, 0)

    sentences = []
    all_causes = []
    for output, demand in enumerate(demands):
        if not excesses[:, output].any():
            continue
        worst = int(excesses[:, output].argmax())
        value = values[worst, output]
        causes = blamed_causes(estimates[worst].parts[:, output], value)
        sentence = (
            f"'{demand.name}' may be off by {how_far(errors[worst, output], value)} from the "
            f"transport equation's solution{place_of(worst)}"
        )
        if demand.accuracy is not None:
            sentence += f", where the accuracy is {demand.accuracy:g}"
        sentences.append(f"{sentence}, because of {' and '.join(_NAMES[x] for x in causes)}")
        all_causes += causes
    if sentences:
        warn_of_each(sentences, advice(all_causes))
