"""Denoising fields whose values lie on a circle, a projective line, a sphere or a level set, after Chan and Shen."""

from ctv_torch.manifolds.denoising import denoise
from ctv_torch.manifolds.spaces import LevelSet

__all__ = ["LevelSet", "denoise"]
