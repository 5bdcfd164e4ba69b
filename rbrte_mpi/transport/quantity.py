"""What every kind of output provides: its value as a sum of terms, each with its θ.

    output(μ) = Σ θ(μ) · part(flux)

The parts are on the reference mesh and do not depend on the parameters μ. All that does is in the
θ: cross sections, the stretching of cells, a beam's cosine. So a reduced model can apply each part
to its basis once, and then gives the output at any μ without the full flux.
"""

from abc import ABC, abstractmethod
from collections.abc import Iterator
from typing import NamedTuple

from rbrte_mpi.arrays import Floats
from rbrte_mpi.problem.expressions.tree import Expression
from rbrte_mpi.problem.outputs import OutputRequest
from rbrte_mpi.transport.discrete_problem import DiscreteProblem, Expansion
from rbrte_mpi.transport.functionals import Functional


class Term(NamedTuple):
    """θ times a linear functional of the flux, or times a number that does not depend on it."""

    theta: Expression
    part: Functional | float


class Quantity(ABC):
    """One requested output of some kind. Nothing here is collective."""

    def __init__(self, request: OutputRequest, discrete_problem: DiscreteProblem) -> None:
        self.request = request
        self.discrete_problem = discrete_problem
        self.space = discrete_problem.space
        self.label = f"output '{request.name}'"  # For messages.

    @abstractmethod
    def terms(self, group_weights: Floats, expand: Expansion) -> Iterator[Term]:
        """The terms of its sum over the groups, with these (groups,) weights.

        `expand` gives the terms of a field: its affine ones in training, and in a solve just one
        for its value at that point. So the same code serves both.
        """
