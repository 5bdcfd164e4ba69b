"""Multigroup cross sections from the files of other programs.

`openmc` and `opensn` each read one format into the classes of `library`. `embedding` copies the
materials that a problem uses into the problem itself, once `group_edges` has found that they share
one group structure. Groups count from 0 in the code and from 1 in messages, the fastest first.
"""
