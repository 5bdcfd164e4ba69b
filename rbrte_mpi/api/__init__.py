"""Solving, training and predicting, and the objects that they return."""
