"""Support for the kernels that Numba compiles.

`cache` has the decorators and keeps compiled code on disk, `lanes` gives explicit vector
arithmetic, and `memory` makes arrays that suit it. Any edit here makes all kernels compile again.
"""
