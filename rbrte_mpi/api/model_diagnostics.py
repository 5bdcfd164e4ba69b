"""Say where a model falls short, and what would help."""

import math
from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np

from rbrte_mpi.arrays import Floats
from rbrte_mpi.errors import warn
from rbrte_mpi.reduction.stop_reason import StopReason
from rbrte_mpi.reduction.tolerance_report import UNRESOLVED, ToleranceReport
from rbrte_mpi.storage.model_file import ModelRecord

_POOR_BOUND = 0.1  # Of the norm.
_MOST_NAMED = 5  # Outputs in one warning.
TRAIN_FURTHER = (
    "Train on with --resume and a training.output_tolerance, or give it an absolute_tolerance if "
    "values so small do not matter."
)


def warn_if_unchecked(record: ModelRecord) -> None:
    reduced = record.reduced
    if StopReason(record.stopped_by).is_early and not (reduced.certificate or reduced.estimator):
        warn(
            f"training stopped at dimension {reduced.dimension}, before it had a bound or an "
            "estimate, so these results can be far off. Go on with --resume."
        )


def warn_if_poor(record: ModelRecord) -> None:
    """A model that was trained for its outputs alone is judged by those."""
    warn_if_unchecked(record)
    is_for_field = record.problem["training"].get("goal") != "outputs"
    if is_for_field and (bound := record.history.steps[-1].largest_relative_bound) > _POOR_BOUND:
        warn(
            f"the model may be poor: its error bound is up to {bound:.2g} times the norm. Check it "
            "with 'rbrte validate'. More dimensions, a lower solver.tolerance or another "
            "training.method may do better."
        )


def warn_if_stepped(record: ModelRecord) -> None:
    """An interpolated edge that moves does so in jumps, which no derivative sees."""
    if any(summary.get("jumps") for summary in record.interpolation.values()):
        warn(
            "an interpolated field jumps as the parameters change, so gradients can be far off, "
            "and so can a fit. Make a moving edge a break point of the mesh, or make it smooth."
        )


def diagnose_gradients(record: ModelRecord) -> None:
    warn_if_stepped(record)
    if fixed := ", ".join(np.array(record.box.names)[record.reduced.is_fixed]):
        warn(f"there is no gradient with respect to {fixed}, whose trained range has no width")


def warn_of_each(sentences: Sequence[str], advice: str, what: str = "output(s)") -> None:
    """One warning for any number of outputs."""
    if sentences:
        more = len(sentences) - _MOST_NAMED
        rest = f"; and likewise {more} more {what}" * (more > 0)
        warn(f"{'; '.join(sentences[:_MOST_NAMED])}{rest}. {advice}")


def absolute_tolerances(record: ModelRecord) -> dict[str, float]:
    return {x["name"]: x.get("absolute_tolerance", 0.0) for x in record.problem["output"]}


def is_unresolved(values: Floats, margins: Floats, absolute_tolerance: float) -> Any:
    return margins > np.maximum(UNRESOLVED * np.abs(values), absolute_tolerance)


def _unresolved(name: str, count: int, points: int) -> str:
    return (
        f"the model cannot resolve '{name}' at {count:,} of {points:,} point(s), where its error "
        "may be above a tenth of its value"
    )


def warn_unresolved(
    record: ModelRecord, values: Mapping[str, Floats], margins: Mapping[str, Floats]
) -> None:
    counts = {
        name: np.count_nonzero(is_unresolved(values[name], margins[name], least))
        for name, least in absolute_tolerances(record).items()
    }
    warn_of_each([_unresolved(n, x, len(values[n])) for n, x in counts.items() if x], TRAIN_FURTHER)


def _remedy(
    record: ModelRecord, missed: Sequence[ToleranceReport], is_short_of_memory: bool
) -> str:
    floor = "Give it an absolute_tolerance if values so small do not matter, or narrow the ranges"
    if StopReason(record.stopped_by).is_early:
        return f"Go on with --resume. If an output reaches zero: {floor[0].lower()}{floor[1:]}."
    if record.stopped_by == "max_dimension":
        more = (
            "Use more ranks, for their memory,"
            if is_short_of_memory
            else "Raise training.max_dimension"
        )
        return f"{more} and resume. Or: {floor[0].lower()}{floor[1:]}."
    if any(math.isnan(x.reached) for x in missed):
        return "Check the model with 'rbrte validate'."
    if record.interpolation:
        return f"Lower training.interpolation_tolerance. Or: {floor[0].lower()}{floor[1:]}."
    solver = "; a lower solver.tolerance may help too" * bool(record.reduced.solver_error)
    return f"More snapshots would add only round-off. {floor}{solver}."


def _warn_of_outputs(
    record: ModelRecord, tolerance_reports: Mapping[str, ToleranceReport], is_short_of_memory: bool
) -> None:
    sentences, missed = [], [x for x in tolerance_reports.values() if not x.met]
    for name, x in tolerance_reports.items():
        parts = []
        if not x.met and math.isnan(x.reached):
            parts.append(f"the tolerance of '{name}' cannot be checked everywhere")
        elif not x.met:
            parts.append(
                f"'{name}' misses its tolerance of {x.tolerance:g} at {x.missed:,} of {x.points:,} "
                f"point(s), and reached {x.reached:.2g} at {record.box.describe(np.array(x.worst))}"
            )
        parts += [_unresolved(name, x.unresolved, x.points)] * bool(x.unresolved)
        sentences += ["; ".join(parts)] * bool(parts)
    warn_of_each(
        sentences, _remedy(record, missed, is_short_of_memory) if missed else TRAIN_FURTHER
    )


def warn_of_shortfalls(
    record: ModelRecord,
    tolerance_reports: Mapping[str, ToleranceReport],
    is_short_of_memory: bool,
    has_fission: bool,
) -> None:
    training, reason = record.problem["training"], StopReason(record.stopped_by).explanation
    if training["certify"] and record.no_bound_reason:
        instead = ". It gives estimates instead." * (record.reduced.estimator is not None)
        warn(f"the model has no error bound: {record.no_bound_reason}{instead}")
    lacks_bound = math.isnan(record.history.steps[-1].largest_relative_bound)
    if lacks_bound and record.reduced.certificate and record.reduced.estimator:
        warn(
            "the error bound holds in only a part of the ranges, and the model gives estimates "
            "elsewhere. Narrower ranges would have a bound throughout."
        )
    if has_fission and lacks_bound:
        warn(
            "the system is subcritical wherever it was solved, but without an error bound that is "
            "not proven for the whole ranges"
        )
    if record.stopped_by == "non_finite_indicator":
        advice = "; a pg method avoids that" if training["method"].startswith("g") else ""
        warn(f"training stopped because {reason}{advice}")
    reached, tolerance = record.history.steps[-1].largest_relative_bound, training.get("tolerance")
    if tolerance and not reached <= tolerance and not StopReason(record.stopped_by).is_early:
        state = f"the bound is {reached:.1e} of the norm"
        if math.isnan(reached):
            state = "there is no bound to compare it with"
        warn(f"training.tolerance = {tolerance:g} was not reached: {state}, and {reason}")
    elif record.stopped_by in ("spectral_ratio", "dependent_snapshot", "training_set"):
        warn_if_poor(record)
    _warn_of_outputs(record, tolerance_reports, is_short_of_memory)
