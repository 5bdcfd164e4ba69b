"""How sharp a problem's certificate is made. That depends on what its solves cost.

An output's bound falls about threefold with each pair of basis vectors. A step of Lanczos costs
about half such a pair, so a looser constant is often the cheaper way to the same tolerance.
"""

from dataclasses import replace

from rbrte_mpi.full_order.problem_size import ProblemSize
from rbrte_mpi.problem.problem import Problem
from rbrte_mpi.reduction.offline.stability import Effort
from rbrte_mpi.solvers.iterative import Method
from rbrte_mpi.training.pilot_level import wants_pilot

# A constant takes some ten steps, so after a few constants the next must gain about tenfold. This
# looseness keeps the field's bound within five times the true ‖A⁻¹‖ on the paper's examples.
_ITERATIVE = Effort(looseness=1.15, leniency=1.4, gamma_limits=(0.75, 0.9), most_boxes=128)
# With LU factors a step costs next to nothing, and the field's bound may as well be sharp.
_DIRECT = replace(_ITERATIVE, looseness=1.05, leniency=1.02, gamma_limits=(0.75, 0.8))
# Groups need many more constants, which would then take half of a training.
_IN_GROUPS = replace(_ITERATIVE, looseness=1.4)
# Where time counts most, Lanczos stops as soon as a step gains less than basis vectors would.
_AT_SIZE = replace(_ITERATIVE, looseness=2.2)
_MANY_GROUPS = 10  # From so many on, a solve is dear on any mesh.
_MOST_SLAB_BOXES = 512  # A slab's solves are cheap by any method.


def certificate_effort(problem: Problem) -> Effort:
    if ProblemSize.of(problem).method is Method.DIRECT:
        effort = _DIRECT
    elif wants_pilot(problem) or problem.geometry.groups >= _MANY_GROUPS:
        effort = _AT_SIZE
    elif problem.geometry.groups > 1:
        effort = _IN_GROUPS
    else:
        effort = _ITERATIVE
    return replace(effort, most_boxes=_MOST_SLAB_BOXES) if len(problem.axes) == 1 else effort
