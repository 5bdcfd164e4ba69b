"""Diffusion synthetic acceleration: the preconditioner of the transport iterations."""
