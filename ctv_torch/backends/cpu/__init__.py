"""The `fused` back end: CPU kernels that run many iterations on rows while those are in cache.

`sweeps` is the Numba kernel that walks over a tile. The functions that it calls on each row, in `rows` and
`adjoint_rows`, are per-pixel formulas on the SIMD vectors of `lanes`. `workspace` drives both from Python, and
`backend` says which problems they take.
"""
