"""Warnings on where a reduced model falls short, with advice on what would help.

They are read off the model's record, so all ranks give the same ones, and nothing is collective.
Advice must hold in every situation in which its warning can come. In particular, nothing is known
of how far a training that stopped early would have got, so the one advice then is to resume it.
"""

import math
from collections.abc import Iterable, Mapping, Sequence
from typing import Any

import numpy as np

from rbrte_mpi.arrays import Floats
from rbrte_mpi.errors import warn, warn_of_each
from rbrte_mpi.reduction.stop_reason import StopReason
from rbrte_mpi.reduction.tolerance_report import UNRESOLVED, ToleranceReport
from rbrte_mpi.storage.model_file import ModelRecord

# A bound above this share of the solution's norm vouches for no digit of it.
_POOR_BOUND = 0.1

_RESUME = "Go on with --resume."
_VALIDATE = "Check the model with 'rbrte validate'."
_ASK_FOR_LESS = (
    "give it an absolute_tolerance if values so small do not matter, or narrow the ranges"
)
# The greedy loop for the field ended by itself, and not at a limit or a tolerance.
_BASIS_IS_COMPLETE = (
    StopReason.SPECTRAL_RATIO,
    StopReason.DEPENDENT_SNAPSHOT,
    StopReason.TRAINING_SET,
)


def _stopped_early(record: ModelRecord) -> bool:
    return StopReason(record.stopped_by).is_early


def _largest_relative_bound(record: ModelRecord) -> float:
    """The field's error bound over its norm on the training set; NaN if it is missing anywhere."""
    if record.reduced.certificate is None:
        # The history may still have a value from before the training was resumed.
        return math.nan
    return record.history.steps[-1].largest_relative_bound


# The model as a whole.


def warn_if_unchecked(record: ModelRecord) -> None:
    """Warn of a model that stopped before it could say anything about its own error."""
    reduced = record.reduced
    if _stopped_early(record) and reduced.certificate is None and reduced.estimator is None:
        warn(
            f"training stopped at dimension {reduced.dimension}, before it had a bound or an "
            f"estimate, so these results can be far off. {_RESUME}"
        )


def warn_if_poor(record: ModelRecord) -> None:
    """Warn of a large error bound, unless the model was trained for its outputs alone."""
    warn_if_unchecked(record)
    has_tolerances = any(output["tolerance"] for output in record.outputs.values())
    if has_tolerances and record.problem["training"].get("goal") == "outputs":
        return
    bound = _largest_relative_bound(record)
    if not bound > _POOR_BOUND:
        return

    if _stopped_early(record):
        advice = _RESUME
    elif record.stopped_by == StopReason.DEPENDENT_SNAPSHOT:
        advice = (
            "Check it with 'rbrte validate'. A lower solver.tolerance or another training.method "
            "may do better."
        )
    else:
        advice = (
            "Check it with 'rbrte validate'. More dimensions, a lower solver.tolerance or another "
            "training.method may do better."
        )
    warn(f"the model may be poor: its error bound is up to {bound:.2g} times the norm. {advice}")


def warn_if_stepped(record: ModelRecord) -> None:
    """An interpolated edge that moves does so in jumps, which no derivative sees."""
    if any(summary.get("jumps") for summary in record.interpolation.values()):
        warn(
            "an interpolated field jumps as the parameters change, so gradients can be far off, "
            "and so can a fit. Make a moving edge a break point of the mesh, or make it smooth."
        )


def diagnose_gradients(record: ModelRecord) -> None:
    warn_if_stepped(record)
    fixed_names = np.array(record.box.names)[record.reduced.is_fixed]
    if len(fixed_names):
        listed = ", ".join(fixed_names)
        warn(f"there is no gradient with respect to {listed}, whose trained range has no width")


def warn_of_net_absorption(record: ModelRecord) -> None:
    """Warn of absorption rates that were trained without a library's own absorption."""
    materials = record.problem.get("library_data")
    if not materials:
        return
    # Predicting needs nothing else of the libraries, so they are not imported at the top.
    from rbrte_mpi.problem.libraries.embedding import lacks_absorption

    if not any(lacks_absorption(material) for material in materials.values()):
        return
    sentences = [
        f"'{output['name']}' is the rate of total less scattering, and not of the library's own "
        "absorption"
        for output in record.problem["output"]
        if output["kind"] == "absorption"
    ]
    warn_of_each(
        sentences,
        "The two differ where scattering multiplies particles, as (n,2n) does. This model holds "
        "no absorption of its library: train it again from the problem file, without --resume.",
    )


# Bounds that are missing from predictions.


def _warn_of_no_bound(record: ModelRecord, message: str, instead: str) -> None:
    if record.reduced.estimator is not None:
        message += f". See {instead}."
    warn(message)


def explain_missing_bounds(record: ModelRecord, bounds: Floats, instead: str) -> None:
    """Say why some of the `bounds`, one for each point, are NaN. `instead` names the estimates."""
    if not record.problem["training"]["certify"] or not np.isnan(bounds).any():
        return
    reason = record.no_bound_reason or (
        f"at {np.isnan(bounds).sum()} of {len(bounds)} points, the parameters are too far from "
        "those for which training computed its stability constants"
    )
    _warn_of_no_bound(record, f"there is no error bound: {reason}", instead)


def _interpolated_outputs(record: ModelRecord) -> list[str]:
    """Those that lack a bound where the field has one, as their own weight is interpolated."""
    terms = record.reduced.output_terms
    if record.no_bound_reason or terms.is_exact.all():
        return []
    return [
        name for name, is_exact in zip(terms.names, terms.is_exact, strict=True) if not is_exact
    ]


def explain_interpolated_outputs(record: ModelRecord, instead: str) -> None:
    names = _interpolated_outputs(record)
    if names and record.problem["training"]["certify"]:
        listed = ", ".join(f"'{name}'" for name in names)
        message = f"there is no error bound for {listed}, whose weight is interpolated"
        _warn_of_no_bound(record, message, instead)


def explain_missing_output_bounds(
    record: ModelRecord, bounds: Mapping[str, Floats], instead: str
) -> None:
    """As `explain_missing_bounds`, for the bounds of each output by its name."""
    interpolated = _interpolated_outputs(record)
    others = [name for name in bounds if name not in interpolated]
    if others:  # They all have a bound at the same points.
        explain_missing_bounds(record, bounds[others[0]], instead)
    if interpolated:
        explain_interpolated_outputs(record, instead)


# Outputs whose error may be as large as their value.


def absolute_tolerances(record: ModelRecord) -> dict[str, float]:
    """By the name of each stated output; 0 if it has none."""
    outputs = record.problem["output"]
    return {output["name"]: output.get("absolute_tolerance", 0.0) for output in outputs}


def is_unresolved(values: Floats, errors: Floats, absolute_tolerance: float) -> Any:
    """Where the bounds or estimates `errors` leave no digit of `values`, and that matters."""
    return errors > np.maximum(UNRESOLVED * np.abs(values), absolute_tolerance)


def _unresolved_sentence(name: str, count: int, points: int) -> str:
    return (
        f"the model cannot resolve '{name}' at {count:,} of {points:,} point(s), where its error "
        "may be above a tenth of its value"
    )


def advice_for_unresolved(record: ModelRecord, names: Iterable[str]) -> str:
    """What would help outputs that the whole model cannot resolve inside its ranges."""
    if _stopped_early(record):
        return _RESUME
    reports = [record.outputs[name] for name in names if name in record.outputs]
    if all(report["met"] for report in reports):
        # No tolerance was asked for, or one too loose for these points.
        article = "a lower" if any(report["tolerance"] for report in reports) else "a"
        return (
            f"Train on with --resume and {article} training.output_tolerance, or give it an "
            "absolute_tolerance if values so small do not matter."
        )
    if record.stopped_by == StopReason.MAX_DIMENSION:
        return f"Resume with room for more dimensions. Or: {_ASK_FOR_LESS}."
    return f"Training could not reach its tolerance, so {_ASK_FOR_LESS}."


def warn_unresolved(
    record: ModelRecord,
    points: Floats,
    dimension: int,
    values: Mapping[str, Floats],
    errors: Mapping[str, Floats],
) -> None:
    """Warn of the outputs that are unresolved at any of the `points`.

    `values` and their bounds or estimates, `errors`, map each output's name to an entry for each
    point. They come from the model's first `dimension` basis vectors.
    """
    unresolved = {}
    for name, tolerance in absolute_tolerances(record).items():
        rows = is_unresolved(values[name], errors[name], tolerance)
        if np.count_nonzero(rows):
            unresolved[name] = rows
    if not unresolved:
        return

    box = record.box
    failing_points = points[np.any(list(unresolved.values()), axis=0)]
    is_outside = ((failing_points < box.lowest) | (failing_points > box.highest)).any(axis=1)
    if dimension < record.reduced.dimension:
        advice = f"That is with {dimension} of its {record.reduced.dimension} dimensions; use more."
    elif is_outside.all() and not _stopped_early(record):
        advice = "That is outside the trained ranges; train a model on wider ones."
    else:
        advice = advice_for_unresolved(record, unresolved)
    sentences = [
        _unresolved_sentence(name, int(np.count_nonzero(rows)), len(points))
        for name, rows in unresolved.items()
    ]
    warn_of_each(sentences, advice)


# The end of a training.


def warn_of_shortfalls(
    record: ModelRecord,
    tolerance_reports: Mapping[str, ToleranceReport],
    is_short_of_memory: bool,
    has_fission: bool,
) -> None:
    """Give all the warnings with which a training ends.

    `is_short_of_memory` says that memory, and not training.max_dimension, limited the bases.
    """
    _warn_of_missing_bound(record, has_fission)
    if record.stopped_by == StopReason.NON_FINITE_INDICATOR:
        message = f"training stopped because {StopReason.NON_FINITE_INDICATOR.explanation}"
        if record.problem["training"]["method"].startswith("g"):
            message += "; a pg method avoids that"
        warn(message)
    if not _stopped_early(record):
        _warn_of_field_error(record, is_short_of_memory)
    _warn_of_outputs(record, tolerance_reports, is_short_of_memory)


def _warn_of_missing_bound(record: ModelRecord, has_fission: bool) -> None:
    """Warn if the bound is missing from all of the ranges, or from a part of them."""
    reduced = record.reduced
    if record.problem["training"]["certify"] and record.no_bound_reason:
        message = f"the model has no error bound: {record.no_bound_reason}"
        if reduced.estimator is not None:
            message += ". It gives estimates instead."
        warn(message)

    if not math.isnan(_largest_relative_bound(record)):
        return
    # A singular reduced system gives NaN too, but says nothing on where the bound holds.
    if reduced.certificate is not None and record.stopped_by != StopReason.NON_FINITE_INDICATOR:
        finding = "the error bound holds in only a part of the ranges"
        if _stopped_early(record) and reduced.estimator is None:
            warn(f"{finding}, and training stopped before it had estimates for the rest. {_RESUME}")
        elif reduced.estimator is not None:
            warn(
                f"{finding}, and the model gives estimates elsewhere. Narrower ranges may have a "
                "bound throughout."
            )
    if has_fission:
        warn(
            "the system is subcritical wherever it was solved, but without an error bound that is "
            "not proven for the whole ranges"
        )


def _warn_of_field_error(record: ModelRecord, is_short_of_memory: bool) -> None:
    """Warn if a finished training has missed training.tolerance, or else if its model is poor."""
    training = record.problem["training"]
    tolerance = training.get("tolerance")
    reached = _largest_relative_bound(record)
    if not tolerance or reached <= tolerance:
        if record.stopped_by in _BASIS_IS_COMPLETE:
            warn_if_poor(record)
        return

    if math.isnan(reached):
        state = "there is no bound to compare it with"
    else:
        state = f"the bound is {reached:.1e} of the norm"
    cause = StopReason(record.stopped_by).explanation
    is_below_limit = record.reduced.dimension < training["max_dimension"]
    if record.stopped_by == StopReason.MAX_DIMENSION and is_short_of_memory and is_below_limit:
        cause = "there is no memory for more snapshots"
    warn(f"training.tolerance = {tolerance:g} was not reached: {state}, and {cause}")


def _warn_of_outputs(
    record: ModelRecord, tolerance_reports: Mapping[str, ToleranceReport], is_short_of_memory: bool
) -> None:
    """Give one warning for all outputs that miss their tolerance, or are unresolved somewhere."""
    sentences = {}
    for name, report in tolerance_reports.items():
        clauses = []
        if not report.met:
            clauses.append(_missed_sentence(record, name, report))
        if report.unresolved:
            clauses.append(_unresolved_sentence(name, report.unresolved, report.points))
        if clauses:
            sentences[name] = "; ".join(clauses)

    missed = [report for report in tolerance_reports.values() if not report.met]
    if missed:
        advice = _advice_for_missed(record, missed, is_short_of_memory)
    else:
        advice = advice_for_unresolved(record, sentences)
    warn_of_each(list(sentences.values()), advice)


def _missed_sentence(record: ModelRecord, name: str, report: ToleranceReport) -> str:
    if math.isnan(report.reached):
        extent = "yet" if _stopped_early(record) else "everywhere"
        return f"the tolerance of '{name}' cannot be checked {extent}"
    worst_point = record.box.describe(np.array(report.worst))
    return (
        f"'{name}' misses its tolerance of {report.tolerance:g} at {report.missed:,} of "
        f"{report.points:,} point(s), and reached {report.reached:.2g} at {worst_point}"
    )


def _advice_for_missed(
    record: ModelRecord, missed: Sequence[ToleranceReport], is_short_of_memory: bool
) -> str:
    """What would help the outputs that miss their tolerance, by what kept them from it."""
    if _stopped_early(record):
        return _RESUME
    if record.stopped_by == StopReason.NON_FINITE_INDICATOR:
        return _VALIDATE

    needs_snapshots = any(report.missed > report.at_floor for report in missed)
    if needs_snapshots and record.stopped_by == StopReason.MAX_DIMENSION:
        if is_short_of_memory:
            return f"Use more ranks, for their memory, and resume. Or: {_ASK_FOR_LESS}."
        return f"Raise training.max_dimension and resume. Or: {_ASK_FOR_LESS}."
    if any(math.isnan(report.reached) for report in missed):
        return _VALIDATE
    if record.interpolation:
        return f"Lower training.interpolation_tolerance. Or: {_ASK_FOR_LESS}."

    advice = _ASK_FOR_LESS.capitalize()
    if not needs_snapshots or record.stopped_by == StopReason.DEPENDENT_SNAPSHOT:
        advice = f"More snapshots would add only round-off. {advice}"
    if record.reduced.solver_error:
        advice += "; a lower solver.tolerance may help too"
    return f"{advice}."
