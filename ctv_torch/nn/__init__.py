"""Layers and losses. They take float tensors `(B, C, *space)` and never read a tensor's value on the host."""

from ctv_torch.nn.denoiser import CTVDenoiser
from ctv_torch.nn.loss import CTVLoss
from ctv_torch.nn.prox import NormProx
from ctv_torch.nn.reconstructor import CTVReconstructor

__all__ = ["CTVDenoiser", "CTVLoss", "CTVReconstructor", "NormProx"]
