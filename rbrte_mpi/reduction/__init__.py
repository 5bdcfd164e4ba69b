"""Reduced basis models of any affine problem A(μ) f = b(μ). Nothing here knows of transport.

`protocol` says what a full model must offer. `offline` builds a reduced model from it by a greedy
algorithm, and `online` evaluates that model at a cost that does not depend on the full one.

The method is that of Matsuda, Chen, Cheng and Li, "Reduced Basis Methods for Parametric
Steady-State Radiative Transfer Equation", which the modules here call "the paper".
"""
