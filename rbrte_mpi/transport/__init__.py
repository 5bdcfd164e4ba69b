"""The full model: sweeps, the diffusion correction, iterations and outputs."""
