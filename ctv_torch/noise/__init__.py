"""Noise models, and the choice of a weight from them.

Everything is measured on an excerpt of the image, whose place depends only on the image's shape. So an image gives the
same model and weight whether it is restored whole, in tiles or with Dask.
"""
