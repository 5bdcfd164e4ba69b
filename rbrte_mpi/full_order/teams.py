"""How many teams of ranks share a number of full solves.

One solve scales only as far as its directions go round, while separate solves scale perfectly. So
the default is as many teams as there are solves for, as long as each has the memory.
"""

import math

from rbrte_mpi.arguments import whole_number
from rbrte_mpi.full_order.problem_size import ProblemSize
from rbrte_mpi.parallel.communicator import Communicator
from rbrte_mpi.parallel.resources import rank_memory
from rbrte_mpi.problem.problem import Problem

# The share of a rank's memory that its team's solve may take. The rest is left for what the caller
# holds, such as the snapshots and the model on all ranks.
_SHARE_FOR_SOLVE = 0.5


def team_count(ranks: int, jobs: int, asked: int | None) -> int:
    """The teams for rounds of so many solves: those that the user has `asked` for, if any."""
    if asked is not None:
        return whole_number(asked, "the number of teams, at most that of the ranks,", 1, ranks)
    # Of the counts that need the fewest turns, the smallest has the largest teams.
    turns = math.ceil(jobs / min(ranks, jobs))
    return math.ceil(jobs / turns)


def fitting_teams(
    problem: Problem, communicator: Communicator, jobs: int, asked: int | None
) -> int:
    """`team_count`, lowered by default until a solve fits the memory of a team. Collective."""
    count = team_count(communicator.size, jobs, asked)
    room = _SHARE_FOR_SOLVE * rank_memory(communicator)
    if asked is None:
        size = ProblemSize.of(problem)
        while count > 1 and size.solve_bytes(communicator.size // count) > room:
            count -= 1
    return count
