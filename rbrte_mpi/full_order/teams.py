"""How many teams of ranks share a number of full solves."""

from rbrte_mpi.arguments import whole_number
from rbrte_mpi.full_order.problem_size import ProblemSize
from rbrte_mpi.parallel.communicator import Communicator
from rbrte_mpi.parallel.resources import rank_memory
from rbrte_mpi.problem.problem import Problem


def team_count(ranks: int, jobs: int, asked: int | None) -> int:
    """For rounds of so many solves. By default, as many teams as pay."""
    if asked is not None:
        return whole_number(asked, "the number of teams, at most that of the ranks,", 1, ranks)
    # Of the counts that need the fewest turns, the smallest has the largest teams.
    turns = -(-jobs // min(ranks, jobs))
    return -(-jobs // turns)


def fitting_teams(
    problem: Problem, communicator: Communicator, jobs: int, asked: int | None
) -> int:
    """`team_count`, as far as a solve then fits the memory of a team. Collective."""
    count = team_count(communicator.size, jobs, asked)
    sizes = ProblemSize.of(problem)
    available = rank_memory(communicator)
    while (
        asked is None
        and count > 1
        and sizes.solve_bytes(communicator.size // count) > available / 2
    ):
        count -= 1
    return count
