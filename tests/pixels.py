"""Arrays for the tests of files, which must run without PyTorch."""

import numpy as np


def random_pixels(*shape, dtype=np.uint8, seed=0):
    """Noise over an integer dtype's whole range, or from zero to one."""
    random, dtype = np.random.default_rng(seed), np.dtype(dtype)
    if dtype.kind == "f":
        return random.random(shape).astype(dtype)
    return random.integers(np.iinfo(dtype).min, np.iinfo(dtype).max, shape, dtype, endpoint=True)
