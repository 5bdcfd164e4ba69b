"""The upwind sweep, which inverts streaming and the total cross section without a matrix."""
