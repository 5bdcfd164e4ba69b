"""Our own files: models, checkpoints, solutions and predictions, in HDF5 or VTK.

docs/file-formats.md lists what is in them. Their layout is a promise to users, and files of every
earlier format still open. Only this package knows of those formats.
"""
