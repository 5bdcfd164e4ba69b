"""The meshes and the directions that a solution is compared with, as far as they are affordable."""

import math
from collections.abc import Iterator
from dataclasses import replace

import numpy as np

from rbrte_mpi.accuracy import grading
from rbrte_mpi.accuracy.directions import has_shaped_inflow
from rbrte_mpi.accuracy.levels import HIGHEST_DEGREE, Level, has_slanted_shadow, work
from rbrte_mpi.accuracy.trial import Trial, with_default_solver
from rbrte_mpi.errors import InputError
from rbrte_mpi.full_order.problem_size import PROCESS_BYTES, ProblemSize
from rbrte_mpi.parallel.resources import rank_memory
from rbrte_mpi.problem.discretization import rounded_up
from rbrte_mpi.problem.problem import Problem
from rbrte_mpi.problem.schema import MOST_POLAR

TRIFLING_WORK = 5e6  # An iteration of about 10 ms, which any estimate may spend.
# Of a rank's memory, for one trial. Two may be open at once, the second of them a smaller one.
_SHARE_OF_MEMORY = 0.6

# A grading is the optical thickness of the first cell at an interface, and how fast cells grow.
_SLAB_GRADING = (0.05, 2.0)
_SLAB_DECAY_LENGTHS = 3.0  # Of a slab's cell, before it is halved.
_GRADINGS = ((1.0, 3.0), (2.0, 7.0), (4.0, 30.0))  # The first that is cheap enough is taken.
# Times the level's own work. A trial takes about half the iterations of a solve.
_MOST_MESH_COST = 9
# In 3D a cell in which σ varies costs far more at a higher degree. From this share of such cells
# on, the cells are halved instead.
_MOSTLY_VARYING = 0.2

# By the dimension: up to so many directions, the factors on the azimuthal and on the polar count.
# With thousands of directions the rays are dense already, and smaller factors do.
_MORE_DIRECTIONS = {
    2: [(1000, (8, 3)), (6000, (4, 3)), (math.inf, (3, 2))],
    3: [(1000, (6, 4)), (6000, (4, 3)), (math.inf, (3, 2))],
}
_MORE_IN_A_SLAB = 4
# The fine set is never smaller than this, as a multiple of very few is still few.
_LEAST_AZIMUTHAL = 64
_LEAST_POLAR = {1: 64, 2: 12, 3: 16}
_POLAR_FOR_SHAPED_INFLOW = 1024  # In a slab, which can afford to look for a narrow one.
# Gauss azimuths gather near the axes, along which a Cartesian mesh has its ducts. But they are
# sparser in between, which only a factor this large makes up for.
_LEAST_FACTOR_FOR_GAUSS = 4


class TooLarge(InputError):
    """No level to compare with fits in memory."""

    def __init__(self, message: str = "its trials need more memory than there is") -> None:
        super().__init__(message)


class OtherLevels:
    """Those for the model of a trial, at its point. Only making it is collective."""

    def __init__(self, trial: Trial) -> None:
        self._trial = trial
        self._problem = trial.model.problem
        self._level = Level.of(self._problem)
        communicator = trial.model.space.communicator
        self._ranks = communicator.size
        available = rank_memory(communicator)
        # The model stays open beside its trials, in the same process.
        own_bytes = ProblemSize.of(self._problem).solve_bytes(self._ranks) - PROCESS_BYTES
        self._memory = min(_SHARE_OF_MEMORY * available, available - own_bytes)

    def fits(self, problem: Problem) -> bool:
        """Whether there is memory for a trial of this problem."""
        return ProblemSize.of(with_default_solver(problem)).solve_bytes(self._ranks) <= self._memory

    def finer_mesh(self) -> Problem | None:
        """The problem on the best finer mesh that can be afforded, or None if none fits."""
        model, point = self._trial.model, self._trial.point
        level = self._level
        aligned = grading.with_lines(level, grading.interfaces(self._problem, point))
        if level.dimension == 1:
            graded = grading.graded_for_optics(aligned, model, point, *_SLAB_GRADING)
            graded = grading.resolving_decay(graded, model, point, _SLAB_DECAY_LENGTHS)
            problem = replace(graded.split(), degree=HIGHEST_DEGREE).problem(self._problem)
            return problem if self.fits(problem) else None

        affordable = max(_MOST_MESH_COST * work(self._problem), TRIFLING_WORK)
        candidates = [grading.graded_for_optics(aligned, model, point, *x) for x in _GRADINGS]
        for candidate in [*candidates, aligned]:
            problem = self._raised(candidate).problem(self._problem)
            if work(problem) <= affordable and self.fits(problem):
                return problem
        problem = self._raised(level).problem(self._problem)
        return problem if self.fits(problem) else None

    def _raised(self, level: Level) -> Level:
        """The level with one more degree, with halved cells, or with both."""
        varying = np.mean(self._trial.medium.total(0).block_of >= 0)
        is_dear = level.dimension == 3 and level.degree > 0 and varying > _MOSTLY_VARYING
        if level.degree == HIGHEST_DEGREE or is_dear:
            return level.split()
        raised = replace(level, degree=level.degree + 1)
        # On the same cells, two degrees may smear the edge of a shadow alike. So it takes both
        # steps, which is too dear in 3D.
        if level.dimension == 2 and has_slanted_shadow(self._problem):
            return raised.split()
        return raised

    def coarser_mesh(self) -> Problem:
        """The problem with every other mesh line or, if most lines must stay, one degree less."""
        problem, level, point = self._problem, self._level, self._trial.point
        interfaces = grading.interfaces(problem, point)
        outputs = grading.output_edges(problem, point)
        kept = [
            np.concatenate([interface, output, axis.breaks if axis.moves else []])
            for interface, output, axis in zip(interfaces, outputs, problem.axes, strict=True)
        ]
        coarser = grading.coarsened(level, kept)
        if 2 * np.prod(coarser.shape) > np.prod(level.shape):
            if level.degree == 0:
                raise TooLarge
            coarser = replace(level, degree=level.degree - 1)
        coarser_problem = coarser.problem(problem)
        if not self.fits(coarser_problem):
            raise TooLarge
        return coarser_problem

    def more_directions(self) -> Iterator[Level]:
        """The level with the fine directions, and then with fewer, in case memory is short."""
        level = self._level
        angles = level.angles
        if angles.azimuthal is None:
            polar = max(_MORE_IN_A_SLAB * angles.polar_count, _LEAST_POLAR[1])
            if has_shaped_inflow(self._problem):
                polar = max(polar, _POLAR_FOR_SHAPED_INFLOW)
            yield level.with_angles(polar=min(polar, MOST_POLAR), rule="double-gauss")
            return
        count = ProblemSize.of(self._problem).directions
        for up_to, (azimuthal_factor, polar_factor) in _MORE_DIRECTIONS[level.dimension]:
            if count > up_to:
                continue
            azimuthal = max(azimuthal_factor * angles.azimuthal, _LEAST_AZIMUTHAL)
            polar = max(polar_factor * angles.polar_count, _LEAST_POLAR[level.dimension])
            rule = "gauss" if azimuthal_factor >= _LEAST_FACTOR_FOR_GAUSS else angles.azimuthal_rule
            yield level.with_angles(
                azimuthal=rounded_up(azimuthal, 4), polar=rounded_up(polar, 2), azimuthal_rule=rule
            )
