"""A finished reduced model, and its evaluation. No size here depends on the full model."""
