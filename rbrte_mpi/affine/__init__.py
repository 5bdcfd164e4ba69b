"""The transport problem as `reduction` sees it: affine terms, zones, and the bounds' operators."""
