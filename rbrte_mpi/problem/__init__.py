"""What the user states: schema, expressions and affine terms. No MPI."""
