"""A problem's sizes, affine terms and memory, without solving it."""

from typing import Any

from rbrte_mpi.errors import blaming, warn
from rbrte_mpi.parallel.resources import format_bytes, rank_memory, require_memory
from rbrte_mpi.parallel.team import Team
from rbrte_mpi.problem.problem import Problem
from rbrte_mpi.solvers.solver import require_solvable
from rbrte_mpi.training import plan
from rbrte_mpi.training.affine_model import AffineTransport
from rbrte_mpi.training.full_model import open_transport
from rbrte_mpi.training.memory import Footprint, field_dimension, training_bytes
from rbrte_mpi.training.review import review_ranges
from rbrte_mpi.training.sizes import Sizes


def check(problem: Problem, team: Team, ranks: int | None = None) -> dict[str, Any]:
    """The memory is for `ranks`, by default the team's. Collective."""
    sizes, training = Sizes.of(problem), problem.file.training
    ranks = ranks or team.size
    # Many ranks share the directions but each holds the mesh, and that is all this check builds.
    least = sizes.solve_bytes(sizes.useful_ranks)
    if least > rank_memory(team):
        require_memory(
            team, sizes.solve_bytes(team.size), f"{problem.origin}: a solve", "Use fewer cells."
        )
    with open_transport(problem, team) as transport:
        medium, _ = transport.data(problem.box.centre)
        with blaming(problem.origin):
            require_solvable(transport.space, medium)
        review_ranges(transport)
        full = AffineTransport(transport)
        reason = full.inexactness if training.certify else "training.certify is false"
        footprint = Footprint.of(full, training)
    used = [theta.names for theta in (*full.operator_thetas, *full.load_thetas)]
    for name in sorted(set(problem.box.names).difference(*used)):
        warn(f"the solution does not depend on the parameter {name}")
    points = len(plan.training_points(problem, team)) if len(problem.box) else 0
    capacity = field_dimension(problem, points)
    adjoint = capacity if plan.output_tolerances(problem)[0].any() else 0
    memory = {
        "solve": sizes.solve_bytes(ranks),
        "training": training_bytes(problem, ranks, footprint, capacity, adjoint)
        if points
        else None,
        "available": rank_memory(team),
    }
    needed = memory["training"] or sizes.solve_bytes(ranks)
    if ranks == team.size and needed > rank_memory(team):
        task = "training" if points else "a solve"
        warn(f"{task} needs {format_bytes(needed)} per rank, more than is available here")
    return {
        "title": problem.title,
        "parameters": problem.parameters,
        "cells": [sum(counts) for counts in problem.cell_counts],
        "degree": problem.file.mesh.degree,
        "directions": sizes.unknowns // (sizes.cells * sizes.moments),
        "folded_directions": sizes.directions,
        "unknowns": sizes.unknowns,
        "solver": sizes.method,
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
        "memory_per_rank": memory,
    }
