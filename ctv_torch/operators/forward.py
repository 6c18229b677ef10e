"""What a solver needs of a forward model, beyond the map and its adjoint."""

from abc import abstractmethod
from collections.abc import Sequence
from typing import NamedTuple

from torch import Tensor

from ctv_torch.operators.base import Operator
from ctv_torch.pixelwise.safe import inner, quotient


class FourierSymbol(NamedTuple):
    """A periodic convolution on `grid` that has every term of a forward model. If `mirrored`, it is of the image
    followed by its reflection along each axis. `transfer` is its real Fourier transform.
    """

    grid: Sequence[int]
    mirrored: bool
    transfer: Tensor


class ForwardOperator(Operator):
    """A model of the data, prepared for one solve."""

    #: Whether it has a `_symbol`, and whether that is exactly the map.
    _is_convolution = False

    @property
    def _is_periodic(self) -> bool:
        return False

    @property
    def _has_margin(self) -> bool:
        """Whether it is a convolution that keeps only the values which need nothing from outside the image."""
        return False

    def _sensitivity(self) -> tuple[float | Tensor, Tensor | None]:
        """The norm or a cheap estimate of it, and which values of the image have no effect, if any are known."""
        return self.norm_bound, None

    def _symbol(self, image: Tensor) -> FourierSymbol:
        """The convolution on images like this one."""
        raise NotImplementedError

    @abstractmethod
    def _check_fit(self, zeros: Tensor, data: Tensor) -> None:
        """Refuse a model that can't turn images like `zeros` into `data`. This may read values."""

    def _check_guess(self, guess: Tensor) -> None:
        """Refuse a model that fails on images of the size of the `_first_guess`. This may read values."""

    def _first_guess(self, data: Tensor, zeros: Tensor) -> Tensor:
        """An image to start from: `Aᵀdata`, times the number with which it fits the data best."""
        image = self.adjoint(data)
        modelled = self(image)
        axes = tuple(range(1, data.ndim))
        factor = quotient(*[inner(modelled, x).unsqueeze(-1).sum((*axes, -1)) for x in (data, modelled)])
        return image * factor.reshape(len(data), *[1] * (image.ndim - 1))

    def _cropped(self, x: Tensor) -> Tensor:
        """The part of an image that the user will see."""
        return x


def not_finite_model() -> ValueError:
    """The error for a solve that has reached NaN or infinity from finite data."""
    return ValueError(
        "forward or its adjoint returned NaN or infinite values during the solve. Check that it is linear at any "
        "scale, that its adjoint is right, and that any norm_bound is not too small."
    )
