"""The operators: phase space, medium, streaming, sweeps and outputs."""
