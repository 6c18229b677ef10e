"""Restoring an image of any size within a budget of memory, in overlapping tiles or lazily with Dask.

A tile is restored as if it were a whole image, and only its core is kept. What must be the same for all tiles, such as
an automatic weight, comes from a survey of the whole sample that also goes piece by piece.
"""
