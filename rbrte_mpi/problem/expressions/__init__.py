"""The formulas of a problem file, as trees.

- `parser` turns text into a `tree`, and `evaluation` and `derivative` give its values and slopes.
- `affine` separates the parameters from the coordinates, and `cancelling` drops those that cancel.
- `intervals` bounds a tree over boxes. On that rest `edges` (where it jumps or bends),
  `roughness` (where it is too steep for a Gauss rule) and `splitting` (of very long trees).
"""
