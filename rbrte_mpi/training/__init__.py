"""A training run: its plan, stopping and checkpoints. It shows the solver to `reduction`."""
