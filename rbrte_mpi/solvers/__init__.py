"""Iterations, the diffusion correction and the direct solve."""
