"""Scripts that measure every figure in the manual. Run one with `python -m experiments.NAME`."""
