"""What the user states, read and checked. Nothing here knows of MPI or of a discretisation.

A problem takes this way, and `loading.load_problem` leads it:

1. `loading` reads the TOML, and `overrides` applies `--set`.
2. `schema` checks each key's type, and `consistency` the rules between keys.
3. `problem.Problem` turns the values into expressions (`expressions/`) on the reference mesh. It
   reads them through a `scope.Scope`, which knows the `parameters` and the break points
   (`stretching`). `regions`, `phases`, `surfaces` and `outputs` each read their own tables.
4. `admissibility` probes those expressions for values that are negative or not finite.
"""
