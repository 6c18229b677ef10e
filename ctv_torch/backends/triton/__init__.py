"""The `triton` back end: GPU kernels, with one pixel for each thread.

`source` turns per-pixel formulas into Triton's Python, `kernels` says what each kernel computes, and `launch` is the
only file that imports Triton. `iterations` and `pieces` run the kernels, `checks` compares them with tensor operations
on first use, and `backend` says which problems they take.

They were checked in Triton's interpreter and compiled for GPUs, but never run on one.
"""
