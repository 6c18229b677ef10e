"""The recurrence in progress in the kernels."""

import numpy as np
import torch
from torch import Tensor

from ctv_torch.backends.base import Measures, Segment
from ctv_torch.backends.recurrence import denoising
from ctv_torch.backends.triton import iterations
from ctv_torch.inputs.checks import on_host
from ctv_torch.methods.base import Method, Start, State


class TritonRun:
    """See `Run`. The state is kept in the user's units, so that the samples which go on can be taken apart."""

    def __init__(self, method: Method, at: Start | None) -> None:
        self.method, state = method, method.start(at)
        self._buffers = [
            x.clone(memory_format=torch.contiguous_format) for x in (state.image, state.image, *state.duals * 2)
        ]

    def advance(self, segment: Segment) -> Measures:
        samples = np.flatnonzero(segment.active)
        energy, index = self.method.energy.samples(samples), torch.as_tensor(samples, device=self._buffers[0].device)
        planes = iterations.planes_of(denoising(type(self.method)(energy), segment.sizes))
        state = iterations.Buffers(*[planes.scaled(x[index]) for x in self._buffers])
        state = state if planes.variant.form == "momentum" else state._replace(previous=state.dual)
        steps = planes.steps(self.method.continued_recurrence(segment.sizes, segment.first)[:, None])
        parts = [planes.scaled(x, -1) for x in iterations.advance(planes, planes.scaled(energy.data), state, steps)]
        self._buffers = [whole.index_copy(0, index, part) for whole, part in zip(self._buffers, parts, strict=True)]
        return Measures(on_host(torch.stack(energy.gaps(parts[0], [parts[2]]), 1)))

    def state(self) -> State:
        return self.method.start(Start(self._buffers[0], (self._buffers[2],)))

    def image(self) -> Tensor:
        return torch.empty_like(self.method.energy.data).copy_(self._buffers[0])
