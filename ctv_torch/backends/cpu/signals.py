"""The exact minimiser for scalar signals, and its derivative. The kernels are in `taut_string`.

Given the places and directions of its jumps, the minimiser is linear in the data and the weight: on each constant
piece, it is the mean of `data − Kᵀdual` for a dual variable that is ±weight at the jumps and zero elsewhere. Tensor
operations on that form give the derivatives of every order.
"""

import math

import numpy as np
import torch
from torch import Tensor

from ctv_torch.backends.cpu import threads
from ctv_torch.backends.cpu.failures import build_failure
from ctv_torch.backends.tensors import TensorOperations
from ctv_torch.inputs.modes import needs_plain_operations, wants_gradients
from ctv_torch.methods.base import EUCLIDEAN, STRONGLY_CONVEX, ClosedForm, Need, Start, State
from ctv_torch.operators.grid import is_gradient
from ctv_torch.pixelwise.safe import variation
from ctv_torch.pixelwise.transposes import on_one_derivative
from ctv_torch.problem.energy import Energy

_INTEGERS = (
    "next_task next_thread signals signals_per_task length data image dual "
    "weights signals_per_weight weight_stride paths path_bytes"
)
#: One call of a kernel, on contiguous signals. Threads count the first two members up.
SIGNALS = np.dtype([*[(name, "i8") for name in _INTEGERS.split()], ("spacing", "f8")])
_SAMPLES_PER_TASK = 4096
#: The kernel for each size of float.
_KERNELS = {4: "taut_string.solve_singles", 8: "taut_string.solve_doubles"}


def _is_plain(energy: Energy) -> bool:
    penalty, stencil = energy.penalties[0], energy.operators[0]._stencil
    plain = len(energy.operators) == 1 and penalty.function.is_norm and penalty.norm._built_in
    return plain and stencil is not None and is_gradient(stencil._replace(kept=None))


def _separates(energy: Energy) -> bool:
    formulas = energy.penalties[0].norm._formulas
    return energy.image.shape[1] == 1 or (formulas is not None and on_one_derivative(formulas).separable)


class TautString(ClosedForm):
    """For an energy with differences along one axis only. Clipping a scalar signal's minimiser imposes any bounds."""

    name, solvers = "taut-string", ("auto",)
    needs = (
        *STRONGLY_CONVEX,
        EUCLIDEAN,
        Need("needs one term, which is a norm of the plain gradient", _is_plain),
        Need("needs one channel, or a norm that separates them", _separates),
        Need("needs real values on the CPU", lambda energy: energy.data.is_cpu and not energy.data.is_complex()),
    )

    def start(self, at: Start | None = None) -> State:
        return self.solution(with_dual=True)

    def solution(self, with_dual: bool) -> State:
        """The minimiser, with any gradients. Its dual variable may be left out unless `with_dual`."""
        energy, stencil = self.energy, self.energy.operators[0]._stencil
        assert stencil
        axis = next(k for k, step in enumerate(stencil.spacing) if step < math.inf and energy.data.shape[2 + k] > 1)
        weight = energy.penalties[0].weight
        if stencil.kept is not None:  # A difference that reads a gap has weight zero.
            weight = weight * stencil.kept[:, :, axis].expand_as(energy.data)
        data, weight = (x.movedim(2 + axis, -1) for x in (energy.data, weight))
        differentiates, spacing = wants_gradients(data, weight), stencil.spacing[axis]
        image, dual = _solve(data, weight, spacing, with_dual or differentiates)
        if differentiates and dual is not None:
            image = image + variation(_piece_means(data, weight, spacing, image, dual))
        image = energy.clip(image.movedim(-1, 2 + axis))
        if image.stride() != energy.data.stride():
            image = torch.empty_like(energy.data).copy_(image)
        if dual is None:
            return State(image, image, ())
        later = len(stencil.spacing) - 1 - axis  # The other axes have no differences.
        dual = dual.movedim(-1, 2 + axis).unsqueeze(2)
        return State(image, image, (torch.nn.functional.pad(dual, [0, 0] * len(stencil.spacing) + [axis, later]),))


class ExactKernels(TensorOperations):
    """The part of the fused back end that runs `TautString`. The reasons that it gives follow that method's name."""

    name = "fused"

    def refusal(self, energy: Energy) -> str | None:
        if needs_plain_operations():
            return "can't run under a torch.func transform, an export or a trace"
        return next((need.text for need in TautString.needs if not need.holds(energy)), None)

    def failure(self, energy: Energy) -> str | None:
        return build_failure("library.kernel_address", _KERNELS[energy.data.element_size()])


def _solve(data: Tensor, weight: Tensor, spacing: float, with_dual: bool) -> tuple[Tensor, Tensor | None]:
    """The minimiser and any dual variable of the signals along the last axis of `(B, C, ..., N)`."""
    from ctv_torch.backends.cpu import library

    length, is_map = data.shape[-1], weight.shape[2:].numel() > 1
    if is_map and data.shape[2:-1].numel() > 1:  # The signals that share a row of weights must be consecutive.
        weight = weight.expand_as(data)
    data, weight = data.resolve_neg().contiguous(), weight.to(data.dtype).resolve_neg().contiguous()
    image, dual, signals = torch.empty_like(data), torch.empty_like(data) if with_dual else None, data.numel() // length
    rows, per_task = weight.shape[:-1].numel(), -(-_SAMPLES_PER_TASK // length)
    parallel = signals > per_task
    # Little of this is ever touched, and the rest takes no memory.
    paths = np.empty((torch.get_num_threads() if parallel else 1, 4 * length + 4))
    tensors = data.data_ptr(), image.data_ptr(), 0 if dual is None else dual.data_ptr(), weight.data_ptr()
    members = (0, 0, signals, per_task, length, *tensors, signals // rows, is_map)
    job = np.array((*members, paths.ctypes.data, paths.strides[0], spacing), SIGNALS)
    threads.run(library.kernel_address(_KERNELS[data.element_size()]), job.ctypes.data, parallel)
    return image, dual


def _piece_means(data: Tensor, weight: Tensor, spacing: float, image: Tensor, dual: Tensor) -> Tensor:
    """The minimiser `image` again, as a linear function of the data and the weight. Long sums need double precision."""
    jumps = dual.abs() >= weight
    # At weight zero the dual variable has no sign, and the derivative is the one from above.
    signs = torch.where(weight > 0, dual.sign() * jumps, image.diff(append=image[..., -1:]).sign())
    pieces = jumps.cumsum(-1) - jumps.long()
    terms = data.double() + (signs * weight.double() / spacing).diff(prepend=torch.zeros_like(image[..., :1]))
    sums, sizes = (torch.zeros_like(terms).scatter_add(-1, pieces, x) for x in (terms, torch.ones_like(terms)))
    return (sums / sizes.clamp_min(1)).gather(-1, pieces).to(data.dtype)
