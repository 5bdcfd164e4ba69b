"""The functions and classes that users call. They check arguments, and delegate the work.

`solving` gives a `Solution`, and `training` a `Model`, whose `predict` gives a `Prediction`.
`checking`, `diagnosis` and `plotting` serve the commands `check`, `doctor` and `plot`.

`model`, and all that it imports, must load nothing of MPI, PETSc or the sweep, so that a prediction
starts quickly and runs where they are not installed.
"""
