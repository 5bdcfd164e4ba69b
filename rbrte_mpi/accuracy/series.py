"""Series of ever finer levels, each of which refines one thing, for a convergence table."""

from collections.abc import Iterator
from dataclasses import replace

from rbrte_mpi.accuracy.estimate import LARGE_SOLVE
from rbrte_mpi.accuracy.levels import HIGHEST_DEGREE, Level, solve_work
from rbrte_mpi.accuracy.trial import with_default_solver
from rbrte_mpi.full_order.problem_size import ProblemSize
from rbrte_mpi.problem.problem import Problem
from rbrte_mpi.problem.schema import MOST_AZIMUTHAL, MOST_POLAR

_DOUBLINGS = 3  # Three differences show whether a rate has settled.
# A series ends before a level that costs this many times the problem's own, unless that is still
# below the work that takes about a second to solve. Its first level is solved whatever it costs.
_MOST_COST = 20
_QUICK_SOLVE = 4e8


def _finer_cells(level: Level) -> Iterator[Level]:
    for _ in range(_DOUBLINGS):
        level = level.split()
        yield level


def _higher_degrees(level: Level) -> Iterator[Level]:
    for degree in range(level.degree + 1, HIGHEST_DEGREE + 1):
        yield replace(level, degree=degree)


def _more_of(level: Level, key: str, most: int) -> Iterator[Level]:
    count = getattr(level.angles, key)
    for doubling in range(1, _DOUBLINGS + 1):
        if count is not None and count * 2**doubling <= most:
            yield level.with_angles(**{key: count * 2**doubling})


def _higher_orders(level: Level, problem: Problem) -> Iterator[Level]:
    """The directions grow too where the order needs that."""
    for _ in range(_DOUBLINGS):
        if level.order >= problem.needed_order:
            return
        level = level.with_order(max(level.order + 2, int(1.5 * level.order)), problem)
        yield level


def finer_problems(problem: Problem, ranks: int, memory: float) -> list[tuple[str, Problem]]:
    """Each series in turn, with the name of what it refines, as far as it can be afforded.

    `memory` is the bytes that each of the `ranks` has.
    """
    level = Level.of(problem)
    all_series = {
        "cells": _finer_cells(level),
        "degree": _higher_degrees(level),
        "azimuthal": _more_of(level, "azimuthal", MOST_AZIMUTHAL),
        "polar": _more_of(level, "polar", MOST_POLAR),
        "order": _higher_orders(level, problem),
    }
    affordable = min(max(_MOST_COST * solve_work(problem), _QUICK_SOLVE), LARGE_SOLVE)
    problems = []
    for name, series in all_series.items():
        for step, finer_level in enumerate(series):
            finer = with_default_solver(finer_level.problem(problem))
            is_too_dear = step > 0 and solve_work(finer) > affordable
            if is_too_dear or ProblemSize.of(finer).solve_bytes(ranks) > memory:
                break
            problems.append((name, finer))
    return problems
