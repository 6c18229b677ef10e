"""What every norm offers."""

from abc import abstractmethod
from typing import Any

from torch import Tensor

from ctv_torch.inputs.checks import check_float_tensor, computing_dtype, real_dtype
from ctv_torch.inputs.weights import Weight, norm_weight
from ctv_torch.parts import Part
from ctv_torch.pixelwise.projections import PixelNorm


class Norm(Part):
    """A norm of Jacobians `(B, C, D, *space)`: C channels and D derivatives at each pixel. See `get_norm`.

    A weight or radius is a number, one value per sample `(B,)`, or a map of shape `space` or `(B, 1, *space)`.
    An entry may be complex, and its magnitude is then its modulus. The package's norms are differentiable, with a
    bounded subgradient at kinks.

    For a norm of your own, subclass it and define `value` and `project`.
    """

    _definition = ("value", "project")

    #: Whether the norm is a sum over pixels, so that each pixel can have a weight of its own.
    _local = True

    #: The per-pixel formulas, from which kernels are made. Only the norms in the table have them.
    _formulas: PixelNorm | None = None
    #: If it is the Euclidean length of the channels' total variations: the formulas of one channel's.
    _channel_formulas: PixelNorm | None = None
    #: Whether it is a sum over the channels.
    _separable = False
    #: A method that a subclass has changed, though solvers don't call it.
    _ignored_override = ""

    name: str

    def __init_subclass__(cls, **options: Any) -> None:
        super().__init_subclass__(**options)
        cls.name = vars(cls).get("name", cls.__name__)
        changed = [name for name in ("prox", "project_dual") if getattr(cls, name) is not getattr(Norm, name)]
        cls._ignored_override = " and ".join(changed)

    def __repr__(self) -> str:
        return f"get_norm({self.name!r})" if self._built_in else f"{type(self).__name__}()"

    def __call__(self, a: Tensor, weight: Weight = 1.0) -> Tensor:
        """The weighted norm of each sample: `(B, C, D, *space) -> (B,)`."""
        work = _checked(a)
        terms = self.value(work) * norm_weight(weight, self, work, a.shape[3:])
        return terms.flatten(1).sum(1).to(real_dtype(a.dtype))

    def dual(self, a: Tensor) -> Tensor:
        """The dual norm of each sample: `(B, C, D, *space) -> (B,)`."""
        return self.dual_value(_checked(a)).flatten(1).amax(1).to(real_dtype(a.dtype))

    def prox(self, a: Tensor, weight: Weight) -> Tensor:
        """The minimiser of `½‖x − a‖² + weight · norm(x)`, shaped like `a`: `(B, C, D, *space)`."""
        work = _checked(a)
        return (work - self.project(work, norm_weight(weight, self, work, a.shape[3:]).unsqueeze(1))).to(a.dtype)

    def project_dual(self, a: Tensor, radius: Weight) -> Tensor:
        """The nearest point whose dual norm is at most `radius`, shaped like `a`: `(B, C, D, *space)`."""
        work = _checked(a)
        return self.project(work, norm_weight(radius, self, work, a.shape[3:], "radius").unsqueeze(1)).to(a.dtype)

    @abstractmethod
    def value(self, a: Tensor) -> Tensor:
        """The norm of each pixel's matrix, without checks: `(B, C, D, *space) -> (B, 1, *space)`.

        The `_dpc` norms are not sums over pixels, and return their whole value as `(B, 1, 1, ...)`.
        """

    @abstractmethod
    def project(self, a: Tensor, radius: Tensor) -> Tensor:
        """`project_dual` without checks. `radius` may be zero, and broadcasts to `(B, 1, 1, *space)`."""

    def dual_value(self, a: Tensor) -> Tensor:
        """The dual norm of each pixel's matrix, shaped like `value`. Only `dual` needs it."""
        raise NotImplementedError(f"The norm {self.name} has no dual_value. Define it to measure dual norms.")


def _checked(a: Tensor) -> Tensor:
    if check_float_tensor("a", a).ndim < 3 or 0 in a.shape[1:]:
        raise ValueError(f"a must be a Jacobian of shape (B, C, D, *space), not {tuple(a.shape)}. See ctv.gradient.")
    return a.to(computing_dtype(a.dtype))
