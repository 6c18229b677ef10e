"""Per-pixel formulas, and the primitives that they are written in.

A formula is ordinary Python over `values.Value`. Each `values.Target` turns it into something else: tensor operations
(`tensors`), or the SIMD instructions of the CPU kernels (`backends.cpu.lanes`).
"""
