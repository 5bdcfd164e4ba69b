"""Partitions, TSQR, the global argmax and failing together. No physics."""
