"""Building a reduced model: the greedy loops, the snapshots' factorisation, the constants."""
