"""The upwind sweep, which inverts streaming and the total cross section without a matrix.

From the outside in:

- `sweeper` sweeps one group over all of a rank's directions, and applies the boundary conditions.
- `bundle` lays out the directions that are swept together, and their traces, for the kernel.
- `trace_kernel` moves the traces into the kernel's layout and back.
- `sweep_kernel` takes one bundle through the mesh. It states the method.
- `moment_kernel` takes a cell's angular moments to the directions, and back.
- `cell_kernel` solves the small linear system of one cell, by a dense LU.
- `schur_kernel` does so for large cells of constant σ_t, in the basis of `schur_basis_kernel`.
- `layout_kernel` defines the kernel's arguments, and how their arrays are laid out.
"""
