"""Multigroup cross sections from the files of other programs."""
