"""What every norm offers."""

from abc import ABC, abstractmethod
from collections.abc import Callable, Sequence

from torch import Tensor

from ctv_torch.inputs.checks import check_float_tensor, computing_dtype, real_dtype
from ctv_torch.inputs.weights import Weight, batch_weight, is_map

CHANNEL, DERIVATIVE = 1, 2


class Norm(ABC):
    """A norm of Jacobians `(B, C, D, *space)`: C channels and D derivatives at each pixel. See `get_norm`.

    A weight or radius is a number, one value per sample `(B,)`, or a map of shape `space` or `(B, 1, *space)`.
    An entry may be complex, and its magnitude is then its modulus. Every method is differentiable, with a bounded
    subgradient at kinks.
    """

    #: Whether the norm is a sum over pixels, so that each pixel can have a weight of its own.
    _local = True
    #: The axes of the groups, if the norm is a sum of the groups' Euclidean lengths.
    _euclidean_axes: tuple[int, ...] | None = None

    def __init__(self, name: str) -> None:
        self.name = name

    def __repr__(self) -> str:
        return f"get_norm({self.name!r})"

    def __call__(self, a: Tensor, weight: Weight = 1.0) -> Tensor:
        """The weighted norm of each sample: `(B, C, D, *space) -> (B,)`."""
        work = _checked(a)
        return (self._terms(work) * self._weight(weight, work, a.shape[3:])).flatten(1).sum(1).to(real_dtype(a.dtype))

    def dual(self, a: Tensor) -> Tensor:
        """The dual norm of each sample: `(B, C, D, *space) -> (B,)`."""
        return self._dual_terms(_checked(a)).flatten(1).amax(1).to(real_dtype(a.dtype))

    def prox(self, a: Tensor, weight: Weight) -> Tensor:
        """The minimiser of `½‖x − a‖² + weight · norm(x)`, shaped like `a`: `(B, C, D, *space)`."""
        work = _checked(a)
        return (work - self._project(work, self._weight(weight, work, a.shape[3:]).unsqueeze(1))).to(a.dtype)

    def project_dual(self, a: Tensor, radius: Weight) -> Tensor:
        """The nearest point whose dual norm is at most `radius`, shaped like `a`: `(B, C, D, *space)`."""
        work = _checked(a)
        return self._project(work, self._weight(radius, work, a.shape[3:], "radius").unsqueeze(1)).to(a.dtype)

    def _weight(self, weight: Weight, like: Tensor, space: Sequence[int], name: str = "weight") -> Tensor:
        """`batch_weight`, and a check that this norm can take it."""
        tensor = batch_weight(weight, like, space, name)
        if not self._local and is_map(tensor):
            raise ValueError(
                f"{name} is a map, but norm {self.name!r} is not a sum over pixels. "
                "Pass a number or one value per sample, or choose a norm without '_dpc'."
            )
        return tensor

    def _projecting(self, project: Callable[[Tensor, Tensor], Tensor]) -> "Norm":
        """A copy with another function in place of `_project`."""
        return _Projecting(self, project)

    @abstractmethod
    def _terms(self, a: Tensor) -> Tensor:
        """Terms that sum to the norm: `(B, 1, *space)`, or `(B, 1, 1, ...)` if it is not local."""

    @abstractmethod
    def _dual_terms(self, a: Tensor) -> Tensor:
        """Terms whose largest is the dual norm, shaped like `_terms`."""

    @abstractmethod
    def _project(self, a: Tensor, radius: Tensor) -> Tensor:
        """`project_dual` for a radius of the same rank as `a`, without checks."""


class _Projecting(Norm):
    def __init__(self, norm: Norm, project: Callable[[Tensor, Tensor], Tensor]) -> None:
        super().__init__(norm.name)
        self._norm, self._function, self._euclidean_axes = norm, project, norm._euclidean_axes

    def _terms(self, a: Tensor) -> Tensor:
        return self._norm._terms(a)

    def _dual_terms(self, a: Tensor) -> Tensor:
        return self._norm._dual_terms(a)

    def _project(self, a: Tensor, radius: Tensor) -> Tensor:
        return self._function(a, radius)


def _checked(a: Tensor) -> Tensor:
    if check_float_tensor("a", a).ndim < 3 or 0 in a.shape[1:]:
        raise ValueError(f"a must be a Jacobian of shape (B, C, D, *space), not {tuple(a.shape)}. See ctv.gradient.")
    return a.to(computing_dtype(a.dtype))
