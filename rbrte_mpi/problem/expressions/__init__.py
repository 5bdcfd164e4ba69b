"""Expression trees: parsing, values, derivatives and affine terms."""
