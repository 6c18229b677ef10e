"""CTV as a prior and as a denoiser for deepinv's solvers. deepinv's physics need no adapter: see `ctv.reconstruct`."""

from typing import Any

import numpy as np
import torch
from torch import Tensor

from ctv_torch.inputs.checks import Spacing, check_float_tensor, computing_dtype
from ctv_torch.inputs.extras import require
from ctv_torch.inputs.modes import runs_eagerly
from ctv_torch.inputs.weights import Weight, check_weight_values, weight_tensor
from ctv_torch.norms.base import Norm
from ctv_torch.pixelwise.safe import variation
from ctv_torch.problem.formulation import Formulation
from ctv_torch.restore.choose import weight_for_levels
from ctv_torch.solvers.assemble import assemble
from ctv_torch.solvers.driver import minimiser
from ctv_torch.solvers.plan import MAX_ITER, Options

require("deepinv", "deepinv")

import deepinv  # noqa: E402

__all__ = ["CTVPrior", "Denoiser"]


class _Adapter(torch.nn.Module):
    """The settings and the solve that the prior and the denoiser share."""

    def __init__(
        self,
        *,
        norm: str | Norm = "s1",
        color_space: str = "rgb",
        spacing: Spacing = None,
        tol: float = 1e-3,
        max_iter: int = MAX_ITER,
    ) -> None:
        super().__init__()
        self.norm, self.color_space, self.spacing, self.tol, self.max_iter = norm, color_space, spacing, tol, max_iter
        # Refuse bad arguments now. Until there is an image, only `spacing` can tell the number of axes.
        self._formulation(min(np.asarray(spacing, object).size or 1, 3))
        self._options()

    def extra_repr(self) -> str:
        return (
            f"norm={self.norm!r}, color_space={self.color_space!r}, spacing={self.spacing}, tol={self.tol}, "
            f"max_iter={self.max_iter}"
        )

    def _formulation(self, spatial_dims: int) -> Formulation:
        return Formulation(
            self.norm, color_space=self.color_space, spatial_dims=spatial_dims, spacing=self.spacing
        ).linear()

    def _options(self) -> Options:
        return Options(tol=self.tol, max_iter=self.max_iter)

    def _checked(self, x: Tensor) -> tuple[Tensor, Formulation]:
        """`x` in the dtype to compute in, and the formulation for its number of axes."""
        if check_float_tensor("x", x).ndim not in (3, 4, 5) or not x.numel():
            raise ValueError(
                f"x must have shape (B, C, L), (B, C, H, W) or (B, C, D, H, W) and not be empty, not {tuple(x.shape)}."
            )
        formulation = self._formulation(x.ndim - 2)
        formulation.check_image(x)
        return x.to(computing_dtype(x.dtype)), formulation

    def _solve(self, batch: Tensor, weight: Tensor, formulation: Formulation) -> Tensor:
        return minimiser(assemble(batch, weight, formulation, name="x"), self._options(), "x")


class CTVPrior(_Adapter, deepinv.optim.Prior):
    """Collaborative total variation as an explicit deepinv prior, for signals, images and volumes `(B, C, *space)`.

    With the `L2` data fidelity, deepinv's `lambda_reg` is the weight of `ctv.reconstruct`. `g_param` is ignored. The
    prior keeps nothing between calls.

    Args:
        norm: A name from `ctv.NORMS`, or an alias. "channelwise" is deepinv's `TVPrior`.
        color_space: Where the norm measures: "rgb" for any channels as they are, or "opponent" for photographs.
        spacing: The distance between samples: one number, or one for each axis of `space`.
        tol: The RMS distance of `prox` from the exact one, as a fraction of each sample's range. Zero runs exactly
            `max_iter` iterations.
        max_iter: Reaching this before `tol` in one `prox` gives a `ctv.ConvergenceWarning`.
    """

    def __init__(
        self,
        *,
        norm: str | Norm = "s1",
        color_space: str = "rgb",
        spacing: Spacing = None,
        tol: float = 1e-3,
        max_iter: int = MAX_ITER,
    ) -> None:
        super().__init__(norm=norm, color_space=color_space, spacing=spacing, tol=tol, max_iter=max_iter)
        self.explicit_prior = True

    def fn(self, x: Tensor, *args: Any, **kwargs: Any) -> Tensor:
        """Each sample's total variation: `(B, C, *space) -> (B,)`."""
        batch, formulation = self._checked(x)
        return formulation.energy(batch, 1.0).regularizer_value([batch])

    def grad(self, x: Tensor, *args: Any, **kwargs: Any) -> Tensor:
        """A subgradient of `fn`, which is zero on flat regions: `(B, C, *space) -> (B, C, *space)`."""
        return torch.func.grad(lambda image: self.fn(image).sum())(check_float_tensor("x", x))

    @runs_eagerly
    def prox(self, x: Tensor, *args: Any, gamma: Weight = 1.0, **kwargs: Any) -> Tensor:
        """The minimiser of `½‖u − x‖² + gamma · fn(u)`, which is `ctv.denoise(x, gamma)`.

        Args:
            x: Real or complex floats `(B, C, *space)`. The result has the same shape and dtype.
            gamma: A number, or one value per sample as `(B,)` or `(B, 1, 1, ...)`. Gradients reach a tensor, and its
                negative entries count as zero.
        """
        batch, formulation = self._checked(x)
        return self._solve(batch, _per_sample("gamma", gamma, batch), formulation).to(x.dtype)


class Denoiser(_Adapter, deepinv.models.Denoiser):
    """CTV denoising as a deepinv denoiser, whose `sigma` is the noise level and not the weight.

    The weight comes from the rule of `ctv.choose_weight`, for white noise of that level in place of the measured
    noise. So one `sigma` suits every norm, and a textured image is smoothed less than a flat one. To set the weight
    itself, use `CTVPrior`.

    Args:
        norm: A name from `ctv.NORMS`, or an alias.
        color_space: Where the norm measures: "rgb" for any channels as they are, or "opponent" for photographs.
        spacing: The distance between samples: one number, or one for each axis of `space`.
        tol: The RMS distance from the exact minimiser, as a fraction of each sample's range. Zero runs exactly
            `max_iter` iterations.
        max_iter: Reaching this before `tol` gives a `ctv.ConvergenceWarning`.
    """

    @runs_eagerly
    def forward(self, x: Tensor, sigma: Weight | None = None, **kwargs: Any) -> Tensor:
        """Denoise signals, images or volumes: `(B, C, *space) -> (B, C, *space)`.

        Args:
            x: Real or complex floats. Its gradient is taken at a fixed weight.
            sigma: The noise's standard deviation in the units of `x`: a number, one value per sample as `(B,)` or
                `(B, 1, 1, ...)`, or None to estimate it. Gradients reach a tensor, and its negative entries count as
                zero.
        """
        batch, formulation = self._checked(x)
        levels = None if sigma is None else _per_sample("sigma", sigma, batch).flatten().expand(len(batch))
        return self._solve(batch, weight_for_levels(batch, formulation, levels), formulation).to(x.dtype)


def _per_sample(name: str, value: Weight, batch: Tensor) -> Tensor:
    """`value` as `(B or 1, 1, 1, ...)`."""
    tensor = weight_tensor(value, batch, name)
    if tensor.numel() != 1 and not (tensor.numel() == len(tensor) == len(batch)):
        raise ValueError(
            f"{name} has shape {tuple(tensor.shape)}. Pass a number, or one value per sample {(len(batch),)}."
        )
    if isinstance(value, Tensor):
        # deepinv learns these without a constraint. One that steps below zero keeps the gradient that brings it back.
        tensor = tensor.detach().clamp_min(0) + variation(tensor)
    check_weight_values(tensor, name)
    return tensor.reshape(-1, *[1] * (batch.ndim - 1))
