"""An inverse problem as a layer."""

from collections.abc import Iterable, Sequence

import torch
from torch import Tensor

from ctv_torch.fidelities.base import Fidelity
from ctv_torch.inputs.checks import Bounds, Spacing, check_choice, check_float_tensor, computing_dtype
from ctv_torch.inputs.weights import Weight
from ctv_torch.methods.primal_dual import PrimalDual
from ctv_torch.nn.unrolled import Unrolled, rough_minimiser
from ctv_torch.norms.base import Norm
from ctv_torch.operators.base import Operator
from ctv_torch.operators.foreign import ForwardModel, as_forward
from ctv_torch.problem.inverse import image_zeros
from ctv_torch.problem.terms import Term
from ctv_torch.regularizers.base import Regularizer
from ctv_torch.solvers.plan import BACKEND_NAMES


class CTVReconstructor(Unrolled):
    """A fixed number of PDHG iterations towards `ctv.reconstruct(y, forward, weight, shape=shape)`.

    Args:
        weight: The initial weight. It is learned as a positive multiple of this, so zero stays zero.
        iterations: How many iterations run.
        learn: Any of "weight", "steps" (each iteration's ratio of the steps, and its extrapolation) and "color" (a
            channel transform inside the norm).
        channels: The image's number of channels C, which "color" needs.
        backward: "unrolled" is the exact derivative of the iterations that ran. "implicit" is that of the
            minimiser, in memory that doesn't grow with the iterations.
        backend: "fused" and "triton" run the regulariser's half of each step in the CPU's or the GPU's kernels, "torch"
            is tensor operations, and "auto" takes kernels where they apply.

    The other arguments are those of `ctv.denoise`. The parameters of any part are among the layer's.
    """

    backend = "auto"  # For layers that were pickled without it.

    def __init__(
        self,
        weight: Weight = 0.01,
        *,
        norm: str | Norm = "s1",
        regularizer: str | Regularizer = "tv",
        terms: Sequence[Term] = (),
        fidelity: str | Fidelity = "l2",
        operator: str | Operator = "gradient",
        bounds: Bounds = None,
        iterations: int = 50,
        spatial_dims: int = 2,
        spacing: Spacing = None,
        learn: Iterable[str] = ("weight",),
        channels: int | None = None,
        backward: str = "unrolled",
        backend: str = "auto",
    ) -> None:
        super().__init__(weight, iterations, learn, channels, backward)
        parts = {"norm": norm, "regularizer": regularizer, "terms": terms, "fidelity": fidelity, "operator": operator}
        self._hold(spatial_dims, spacing, bounds=bounds, **parts)
        self.backend = check_choice("backend", backend, BACKEND_NAMES)
        if self._formulation().fidelity._inverse_metric is not None:
            raise ValueError(f"fidelity={fidelity!r} is only for denoising. Use CTVDenoiser.")
        self._add_parameters(len(PrimalDual.schedule(torch.zeros(0))))

    def forward(
        self,
        y: Tensor,
        forward: ForwardModel,
        shape: Sequence[int] | None = None,
        weight: Weight | None = None,
        *,
        dtype: torch.dtype | None = None,
    ) -> Tensor:
        """Reconstruct an image of `shape`, `(B, C, *space)` and by default that of the data `y`, which is `(B, ...)`.

        `forward` and `dtype` are as in `ctv.reconstruct`, and `weight` as in `CTVDenoiser`. Gradients reach `y`, the
        weight and the tensors that `forward` uses. Nothing checks that `forward` is linear.
        """
        data = check_float_tensor("y", y).to(computing_dtype(y.dtype))
        missing, formulation = forward._missing if isinstance(forward, Operator) else None, self._formulation()
        if missing is not None:
            data, forward = forward(data), _Kept((~missing).to(data.real))  # type: ignore[operator]
        zeros = image_zeros(data, shape, dtype, self.spatial_dims)
        self._check_channels("shape", zeros)
        formulation.check_image(zeros)
        model = as_forward(forward, zeros, data.shape)
        if (modelled := model(zeros).shape) != data.shape:
            raise ValueError(
                f"forward maps shape {tuple(zeros.shape)} to {tuple(modelled)}, but y has shape {tuple(data.shape)}."
            )
        weights, guess = self._weight_for(weight, zeros), model._first_guess(data, zeros)
        if not len(data):  # The FFT refuses an empty batch.
            return (guess + weights.sum()).to(dtype or y.dtype)
        area = formulation.area(zeros) if missing is not None else None
        energy = formulation.energy(
            data, weights, forward=model, guess=guess, data_weight=area, estimate=rough_minimiser, color=self.color
        )
        return self._iterate(energy, "pdhg", self.backend).to(dtype or y.dtype)

    def extra_repr(self) -> str:
        return f"{self._parts_repr()}, iterations={self.iterations}, learn={self.learn}"


class _Kept(Operator):
    """A mask as a product, which is many times faster than filling in zeros, but doesn't remove NaN."""

    def __init__(self, kept: Tensor) -> None:
        self._kept = kept

    def __call__(self, x: Tensor) -> Tensor:
        return x * self._kept

    def adjoint(self, y: Tensor) -> Tensor:
        return self(y)

    @property
    def norm_bound(self) -> float:
        return 1.0
