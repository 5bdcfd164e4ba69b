"""From a stated problem to numbers: the mesh, the directions, and the fields' DG coefficients.

- Space: `mesh`, the DG `basis`, `transfer` between meshes, and `stretches` of a mesh with sizes.
- Angle: `quadrature` and `harmonics`.
- Fields: `fields` splits an expression into affine terms, with `interpolation` for what does not
  separate. Its `supports` hand each term to `integration`, which names the modules below it.
"""
