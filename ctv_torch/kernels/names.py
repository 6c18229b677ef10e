"""The norms that have kernels. This file imports nothing, so that asking doesn't load LLVM."""

FUSED_NORMS = ("l111", "l211", "l211_dcp", "l221", "linf11", "linf21", "linfinf1", "l2inf1_dcp", "s1", "sinf")
