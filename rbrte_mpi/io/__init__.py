"""HDF5 files, checkpoints, tables, VTK and plots."""
