"""A run of `methods.nested`, whose denoising stays in the kernels' workspace between its iterations."""

from dataclasses import replace
from typing import cast

import numpy as np
from torch import Tensor

from ctv_torch.backends.base import Segment
from ctv_torch.backends.cpu.forward import Iteration
from ctv_torch.backends.cpu.runs import _batch, _prox_steps, _with_fields
from ctv_torch.backends.tensors import TensorRun
from ctv_torch.inputs.checks import extremes, on_host
from ctv_torch.methods.base import Start, State
from ctv_torch.methods.nested import Denoiser, Nested
from ctv_torch.methods.primal_dual import PrimalDual
from ctv_torch.problem.tables import FIDELITIES


class NestedRun(TensorRun):
    """Tensor operations apply the forward model, and the kernels denoise. See `Run`."""

    def _start(self, at: Start | None) -> State:
        method = cast(Nested, self.method)
        energy = method.energy
        at = _with_fields(energy, at or Start(energy.clip(energy.image)))
        denoising = replace(
            energy, data=at.image, fidelity=FIDELITIES["l2"], data_weight=method.data_weight, forward=None, guess=None
        )
        peaks = np.maximum(on_host(extremes(at.image.abs())[1]), scale := on_host(method.scale.flatten()))
        weights = on_host(method.unit_steps[0].flatten()) * scale
        self._iteration = _Repeated(_batch(denoising, "prox"), peaks, at, weights)
        return State(at.image, at.image, (), others=(method.first_data_dual(at), at.image))

    def state(self) -> State:
        _, duals, fields = self._iteration.result(whole=True)
        return replace(self._state, duals=duals, fields=fields, fields_ahead=fields)

    def _balanced(self, segment: Segment) -> PrimalDual:
        method = cast(Nested, super()._balanced(segment))

        def denoise(state: State, denoiser: Denoiser, sizes: Tensor) -> State:
            steps = _prox_steps(inner.with_balance(denoiser.balance), sizes.expand(inner.inner_steps, -1))
            image = self._iteration.denoise(denoiser, state.image, *steps, segment.active)
            return replace(state, image=image, ahead=image)

        inner = cast(Nested, self.method)
        method.denoise = denoise  # type: ignore[method-assign]
        return method


class _Repeated(Iteration):
    """The "prox" form, with new data for each call."""

    def denoise(
        self,
        denoiser: Denoiser,
        image: Tensor,
        rows: np.ndarray,
        dual_steps: np.ndarray,
        primal_steps: np.ndarray,
        active: np.ndarray,
    ) -> Tensor:
        """The image after an iteration for each of `rows`. The samples that aren't `active` keep `image`."""
        space, planes = self._space, self._planes(active, dual_steps, primal_steps)
        planes["prox_scale"] /= on_host(denoiser.step.flatten())[planes["sample"]]
        result = image.new_empty(image.shape) if active.all() else image.clone()
        opening, self._opening = self._opening, []
        if not opening:
            space.exchange(planes)
        iterations = space.stages("iterate_prox", False, steps=rows)
        space.run(
            [*opening, space.load(denoiser.noisy, "data")], iterations, [space.store(result, "image")], planes=planes
        )
        return result
