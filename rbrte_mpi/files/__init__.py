"""Open and replace files safely, whatever is in them.

`atomic` writes a file whole or not at all, `hdf5` opens HDF5 files, and `text` decodes text.
Nothing here is collective: on several ranks, only one may write a given file.
"""
