"""A training run: its plan, its stopping rules and its checkpoints."""
