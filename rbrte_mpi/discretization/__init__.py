"""Mesh, quadrature, DG basis and the projection of coefficient fields."""
