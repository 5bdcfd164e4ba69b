"""How far a discretisation's outputs are from the transport equation's, and the choice of one.

`estimate` compares a solution with those on finer `levels`: one of a finer mesh, one of more
`directions`, and one of another order of scattering. Each is a loose `trial` solve. `choice`
refines whatever the estimate blames until an accuracy is met. `solutions` applies both to full
solves, and `ranges` to all parameters at once. `series` has the levels of a convergence table.

Every decision depends on the problem alone, and never on a clock or on the number of ranks. Only a
lack of memory can change one. docs/accuracy.md describes the method for users.
"""
