"""Finite differences, and the directions η across an edge and ξ along it that all channels share."""

from functools import cached_property

from torch import Tensor
from torch.nn import functional

from ctv_torch.pixelwise.safe import quotient, root


class Geometry:
    """The derivatives of a real batch `(B, C, H, W)`, whose borders repeat. What channels share is `(B, 1, H, W)`."""

    def __init__(self, image: Tensor) -> None:
        self.image, self._wide = image, functional.pad(image, (1, 1, 1, 1), "replicate")
        yy, xy, xx = self._structure()
        #: The eigenvalues' difference `λ₊ − λ₋`, and `λ₊`.
        self.difference = root((yy - xx).square() + 4 * xy.square())
        self.larger = (yy + xx + self.difference) / 2
        #: The cosine and sine of twice η's angle from the first axis. Both are zero where no direction stands out.
        self.cosine, self.sine = quotient(yy - xx, self.difference), quotient(2 * xy, self.difference)

    def at(self, down: int, right: int) -> Tensor:
        """Each pixel's neighbour."""
        height, width = self.image.shape[2:]
        return self._wide[..., 1 + down : 1 + down + height, 1 + right : 1 + right + width]

    def second(self, across: Tensor | float, along: Tensor | float) -> Tensor:
        """`across · u_ηη + along · u_ξξ`."""
        laplacian, anisotropy = self._curvatures
        return (across + along) / 2 * laplacian + (across - along) / 2 * anisotropy

    def _structure(self) -> list[Tensor]:
        return _products((self.at(1, 0) - self.at(-1, 0)) / 2, (self.at(0, 1) - self.at(0, -1)) / 2)

    @cached_property
    def _curvatures(self) -> tuple[Tensor, Tensor]:
        """`u_ηη + u_ξξ` and `u_ηη − u_ξξ`."""
        vertical, horizontal = self.at(1, 0) + self.at(-1, 0), self.at(0, 1) + self.at(0, -1)
        mixed = self.at(1, 1) + self.at(-1, -1) - self.at(1, -1) - self.at(-1, 1)
        return vertical + horizontal - 4 * self.image, self.cosine * (vertical - horizontal) + self.sine / 2 * mixed


class FineGeometry(Geometry):
    """A geometry that sees lines of one pixel, in whose middle a central difference is zero."""

    def _structure(self) -> list[Tensor]:
        """The mean of the structure tensors at the pixel's four corners."""
        wide = self._wide
        falling, rising = wide[..., 1:, 1:] - wide[..., :-1, :-1], wide[..., 1:, :-1] - wide[..., :-1, 1:]
        return [functional.avg_pool2d(x, 2, 1) for x in _products((falling + rising) / 2, (falling - rising) / 2)]

    @cached_property
    def _curvatures(self) -> tuple[Tensor, Tensor]:
        """The mixed derivative leans on the diagonal that runs along the edge, so that a slanted line isn't blurred."""
        vertical, horizontal = self.at(1, 0) + self.at(-1, 0), self.at(0, 1) + self.at(0, -1)
        falling, rising = self.at(1, 1) + self.at(-1, -1), self.at(1, -1) + self.at(-1, 1)
        laplacian = vertical + horizontal - 4 * self.image
        lean = self.sine.abs() * (falling + rising - 4 * self.image - 2 * laplacian)
        return laplacian, self.cosine * (vertical - horizontal) + (self.sine * (falling - rising) - lean) / 2


def _products(down: Tensor, right: Tensor) -> list[Tensor]:
    """The entries yy, xy and xx of `Σ_channels ∇u ∇uᵀ`."""
    return [(a * b).sum(1, keepdim=True) for a, b in ((down, down), (down, right), (right, right))]
