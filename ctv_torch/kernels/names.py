"""The norms that have kernels. This file imports nothing, so that asking doesn't load LLVM."""

FUSED_NORMS = ("l111", "l211", "l211_dcp", "l221", "linf11", "linf21", "linfinf1", "l2inf1_dcp", "s1", "sinf")


def has_kernel(norm: str, dims: int, channels: int) -> bool:
    """Whether there is a kernel for Jacobians with `dims` derivatives of `channels` channels.

    The Schatten kernels need a matrix with two columns or with one row.
    """
    return norm in FUSED_NORMS and (dims == 2 or (dims == 3 and (channels == 1 or norm not in ("s1", "sinf"))))
