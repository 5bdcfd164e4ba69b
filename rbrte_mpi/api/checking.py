"""A problem's sizes, affine terms and memory, without solving it."""

from contextlib import suppress
from typing import Any

from rbrte_mpi.affine.model import AffineTransport
from rbrte_mpi.errors import InputError, blaming, warn
from rbrte_mpi.full_order.input_diagnostics import diagnose_ranges
from rbrte_mpi.full_order.model import open_transport
from rbrte_mpi.full_order.problem_size import ProblemSize
from rbrte_mpi.full_order.teams import team_count
from rbrte_mpi.parallel.communicator import Communicator
from rbrte_mpi.parallel.resources import format_bytes, rank_memory, require_memory
from rbrte_mpi.problem.libraries.embedding import embedded_entries, read_libraries
from rbrte_mpi.problem.problem import Problem
from rbrte_mpi.solvers.solver import require_solvable
from rbrte_mpi.training import plan
from rbrte_mpi.training.memory import Footprint, field_dimension, peak_bytes

_LARGEST_BATCH = 32  # Beyond it, a round holds many more snapshots than the model needs.


def _library(problem: Problem) -> dict[str, Any] | None:
    """All its materials; or, where its file is gone, those that the problem holds."""
    entries = embedded_entries(problem.file.library_data or {})
    with suppress(InputError):
        entries = read_libraries(problem.file.library) if problem.file.library else entries
    return {name: entry.describe() for name, entry in entries.items()} or None


def _advice(sizes: ProblemSize, ranks: int) -> dict[str, int]:
    """The batch that gives each team an efficient size, and the teams for it."""
    batch = min(-(-ranks // sizes.efficient_ranks), _LARGEST_BATCH)
    return {"batch": batch, "teams": team_count(ranks, batch, None)}


def check(problem: Problem, communicator: Communicator, ranks: int | None = None) -> dict[str, Any]:
    """The memory is for `ranks`, by default the team's. Collective."""
    sizes, training = ProblemSize.of(problem), problem.file.training
    ranks = ranks or communicator.size
    # Many ranks share the directions but each holds the mesh, and that is all this check builds.
    least = sizes.solve_bytes(sizes.useful_ranks)
    if least > rank_memory(communicator):
        require_memory(
            communicator,
            sizes.solve_bytes(communicator.size),
            f"{problem.origin}: a solve",
            "Use fewer cells.",
        )
    with open_transport(problem, communicator) as transport:
        medium, _ = transport.data(problem.box.centre)
        with blaming(problem.origin):
            require_solvable(medium)
        diagnose_ranges(transport)
        full = AffineTransport(transport)
        reason = full.no_bound_reason if training.certify else "training.certify is false"
        footprint = Footprint.of(full, training)
    used = [
        theta.names
        for theta in (*full.operator_thetas, *full.load_thetas, *full.output_terms.thetas)
    ]
    for name in sorted(set(problem.box.names).difference(*used)):
        warn(f"the solution does not depend on the parameter {name}")
    points = len(plan.training_points(problem, communicator)) if len(problem.box) else 0
    capacity = field_dimension(problem, points)
    peak = peak_bytes(problem, ranks, rank_memory(communicator), footprint, capacity)
    memory = {
        "solve": sizes.solve_bytes(ranks),
        "training": peak if points else None,
        "available": rank_memory(communicator),
    }
    needed = memory["training"] or sizes.solve_bytes(ranks)
    if ranks == communicator.size and needed > rank_memory(communicator):
        task = "training" if points else "a solve"
        warn(f"{task} needs {format_bytes(needed)} per rank, more than is available here")
    return {
        "title": problem.title,
        "parameters": problem.parameters,
        "cells": [sum(counts) for counts in problem.geometry.cell_counts],
        "degree": problem.file.mesh.degree,
        "directions": sizes.unfolded,
        "groups": problem.geometry.groups,
        "order": problem.geometry.order,
        "library": _library(problem),
        "folded_directions": sizes.directions,
        "unknowns": sizes.unknowns,
        "solver": sizes.method.value,
        "operator_terms": [
            {"kind": k, "theta": t.text}
            for k, t in zip(full.operator_kinds, full.operator_thetas, strict=True)
        ],
        "load_terms": [{"theta": theta.text} for theta in full.load_thetas],
        "interpolation": full.interpolation,
        "no_bound_reason": reason or None,
        "outputs": list(problem.output_names),
        "training_points": points,
        "max_dimension": capacity,
        "ranks": ranks,
        "useful_ranks": sizes.useful_ranks,
        "advice": _advice(sizes, ranks),
        "memory_per_rank": memory,
    }
