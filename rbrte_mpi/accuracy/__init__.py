"""How far a discretisation's outputs are from the transport equation's, and the choice of one.

`estimate` compares a solution with those on finer `levels`: one of a finer mesh, one of more
`directions`, and one of another order of scattering. Each is a loose `trial` solve. `choice` starts
from a mesh with `grading`, and refines whatever the estimate blames until an accuracy is met, the
mesh by its `indicators`. `ranges` does both for all parameters at once.

Every decision depends on the problem alone, and never on a clock or on the number of ranks. Only a
lack of memory can change one. docs/accuracy.md describes the method for users.
"""
