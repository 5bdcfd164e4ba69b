"""A finished reduced model, and its evaluation. No size here depends on the full model.

A prediction at the parameters μ takes these steps, none of which is collective:

1. `reduced_model` evaluates the θ's, the scalar factors of the terms.
2. `affine_system` adds up the small matrices and solves for the coefficients c, which `space`
   turns into weights λ of the snapshots.
3. `reduced_solution` reads the outputs off, and `correction` improves them with the adjoint basis.
4. `evaluation` bounds the errors with the residuals and the `certificate`. Where no bound holds,
   it estimates them with the `estimator`. `gradients` differentiates the outputs.

In shapes, `count` is the number of points, `dimension` that of the snapshots, and d that of the
parameters. docs/error-bound.md states and proves the formulas.
"""
