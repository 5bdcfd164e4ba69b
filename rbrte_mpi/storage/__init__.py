"""Our own files: HDF5 and VTK."""
