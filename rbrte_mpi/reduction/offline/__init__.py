"""Build a reduced model from solutions of the full one, which are called snapshots.

The modules, in the order in which they are best read:

    greedy, output_greedy    the two loops, which choose where to solve next
    state                    what the loops have built so far, and the only writer of `History`
    search, fresh_points     where the current model is worst, on and off the training set
    output_goals             how far each output is from its tolerance
    solves, planned          the full solves at the chosen points, or at those of a pilot
    admission                which of their snapshots are worth keeping
    builder                  from the accepted snapshots to a `ReducedModel`
    streaming_tsqr, leaves   the pass over all rows, which factorises the snapshots
    snapshots, zone_factor   one equation's reduced systems, from those factors
    snapshot_products        the products of primal and adjoint snapshots, for corrected outputs
    stability                the certificate, which bounds ‖A(μ)⁻¹‖; by `energy_anchors` and
                             `box_anchors`, whose constants come from `inverse_norms` and `lanczos`,
                             or for free from an `anchor`
    checks, estimate_scaling error estimates, for a model that has no bound
    variants                 the paper's other formulas for the residual, for comparison
"""
