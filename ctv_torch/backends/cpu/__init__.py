"""The `fused` back end: CPU kernels that run many iterations on rows while those are in cache.

`backend` says which problems they take. All are per-pixel formulas on the SIMD vectors of `lanes`, which `build`
compiles and `library` caches. Each family's first module says how it works:

    whole iterations         `sweeps` walks over a tile, and calls `rows` and `adjoint_rows`. `workspace` drives it
    projections and losses   `planar`, `planar_kernels` and `pieces`: one pass over a tensor's own memory
    neighbourhoods           `chunks`, `neighbors`, `search` and their stages, behind `neighbor_backend`
    scalar signals           `taut_string` and `slopes`, behind `signals`
    `ctvnet2`                `windows`, `window_code` and `window_kernels`, behind `models/fused_step.py`
"""
