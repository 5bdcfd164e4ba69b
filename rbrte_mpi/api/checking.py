"""What `rbrte check` reports: a problem's counts, affine terms and memory."""

import math
from contextlib import suppress
from typing import Any

from rbrte_mpi.accuracy.ranges import preview_for_ranges
from rbrte_mpi.affine.model import AffineTransport
from rbrte_mpi.errors import InputError, blaming, warn
from rbrte_mpi.full_order.input_diagnostics import diagnose_ranges
from rbrte_mpi.full_order.model import open_transport
from rbrte_mpi.full_order.problem_size import ProblemSize
from rbrte_mpi.full_order.teams import team_count
from rbrte_mpi.parallel.communicator import Communicator
from rbrte_mpi.parallel.resources import (
    format_bytes,
    one_blas_thread,
    rank_memory,
    ranks_on_node,
    require_memory,
)
from rbrte_mpi.problem.libraries.embedding import embedded_entries, read_libraries
from rbrte_mpi.problem.problem import Problem
from rbrte_mpi.progress import Progress, silent
from rbrte_mpi.solvers.solvability import require_solvable
from rbrte_mpi.training.memory import Footprint, TrainingMemory, field_dimension
from rbrte_mpi.training.pilot_level import solves_at_a_time, wants_pilot
from rbrte_mpi.training.plan import training_points

# No larger batch is advised. Beyond it, a round holds many more snapshots than the model needs.
_LARGEST_BATCH = 32


def check(
    problem: Problem,
    communicator: Communicator,
    ranks: int | None = None,
    progress: Progress = silent,
) -> dict[str, Any]:
    """Build the full model, give its warnings, and return what `rbrte check --json` prints.

    The memory and the advice are for a job on `ranks`, by default those here. With an accuracy they
    are for the discretisation that some seconds of training's search arrive at. Collective.
    """
    is_final = True
    if problem.needs_choice:
        with one_blas_thread():
            problem, is_final = preview_for_ranges(problem, communicator, progress)
    size = ProblemSize.of(problem)
    training = problem.file.training
    ranks = ranks or communicator.size
    available = rank_memory(communicator)
    # Many ranks share the directions but each holds the mesh, and that is all this check builds.
    # So a job that is too large for this machine can still be checked here, if its mesh fits.
    if size.solve_bytes(size.useful_ranks) > available:
        needed = size.solve_bytes(communicator.size)
        require_memory(communicator, needed, f"{problem.origin}: a solve", "Use fewer cells.")

    with open_transport(problem, communicator) as transport:
        medium, _ = transport.data(problem.box.centre)
        with blaming(problem.origin):
            require_solvable(medium)
        diagnose_ranges(transport)
        full = AffineTransport(transport)
        no_bound_reason = full.no_bound_reason if training.certify else "training.certify is false"
        footprint = Footprint.of(full, training)
    _warn_of_unused_parameters(problem, full)

    # Without parameters there is nothing to train.
    point_count = len(training_points(problem, communicator)) if len(problem.box) else 0
    dimension = field_dimension(problem, point_count)
    solve_bytes = size.solve_bytes(ranks)
    training_bytes = None
    if point_count:
        sharing = ranks_on_node(communicator) if ranks == communicator.size else 1
        memory = TrainingMemory(problem, footprint, sharing)
        training_bytes = memory.peak_bytes(ranks, available, dimension)
    if ranks == communicator.size:  # Other ranks would be on a machine that is not known here.
        _warn_if_too_large(solve_bytes, training_bytes, available)

    operator_terms = zip(full.operator_kinds, full.operator_thetas, strict=True)
    return {
        "title": problem.title,
        "parameters": problem.parameters,
        "cells": [sum(counts) for counts in problem.geometry.cell_counts],
        "degree": problem.geometry.degree,
        "directions": size.unfolded,
        "discretization": problem.used_discretization(),
        "discretization_is_final": is_final,
        "groups": problem.geometry.groups,
        "order": problem.geometry.order,
        "library": _describe_library(problem),
        "folded_directions": size.directions,
        "unknowns": size.unknowns,
        "solver": size.method.value,
        "operator_terms": [{"kind": kind, "theta": theta.text} for kind, theta in operator_terms],
        "load_terms": [{"theta": theta.text} for theta in full.load_thetas],
        "interpolation": full.interpolation,
        "no_bound_reason": no_bound_reason or None,
        "outputs": list(problem.output_names),
        "training_points": point_count,
        "max_dimension": dimension,
        "pilot": bool(point_count) and wants_pilot(problem),
        "ranks": ranks,
        "useful_ranks": size.useful_ranks,
        "advice": _advised_batch_and_teams(size, ranks),
        "memory_per_rank": {
            "solve": solve_bytes,
            "training": training_bytes,
            "available": available,
        },
    }


def _warn_of_unused_parameters(problem: Problem, full: AffineTransport) -> None:
    """A parameter acts only through the θ's, so one that is in none of them has no effect."""
    unused = set(problem.box.names)
    for theta in (*full.operator_thetas, *full.load_thetas, *full.output_terms.thetas):
        unused -= theta.names
    for name in sorted(unused):
        warn(f"the solution does not depend on the parameter {name}")


def _warn_if_too_large(solve_bytes: float, training_bytes: float | None, available: float) -> None:
    task = "a solve" if training_bytes is None else "training"
    needed = solve_bytes if training_bytes is None else training_bytes
    if needed > available:
        warn(f"{task} needs {format_bytes(needed)} per rank, more than is available here")


def _describe_library(problem: Problem) -> dict[str, Any] | None:
    """All its materials; or, where its file is gone, those that the problem holds."""
    entries = embedded_entries(problem.file.library_data or {})
    if problem.file.library:
        with suppress(InputError):
            entries = read_libraries(problem.file.library)
    if not entries:
        return None
    return {name: entry.describe() for name, entry in entries.items()}


def _advised_batch_and_teams(size: ProblemSize, ranks: int) -> dict[str, int]:
    """The batch that gives each team an efficient number of ranks, and the teams for it.

    A pilot's picks keep the teams busy whatever the batch is.
    """
    if wants_pilot(size.problem):
        jobs = solves_at_a_time(size.problem, ranks)
        return {"batch": size.problem.file.training.batch, "teams": team_count(ranks, jobs, None)}
    batch = min(math.ceil(ranks / size.efficient_ranks), _LARGEST_BATCH)
    return {"batch": batch, "teams": team_count(ranks, batch, None)}
