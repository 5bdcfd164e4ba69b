"""One solve of a problem, with its outputs, its diagnostics and the memory that it needs."""
