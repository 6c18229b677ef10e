"""An iteration of `ctvnet2` without gradients, band by band, so that its many temporary arrays stay in the cache."""

import itertools
from collections.abc import Iterator

import torch
from torch import Tensor

from ctv_torch.models.dual_step import DualState, DualStep, Reading
from ctv_torch.models.filters import FilterPair

#: A band has about this many places, and is a whole number of windows high.
_PLACES = 4096


def ascend_in_bands(
    step: DualStep, bank: FilterPair, image: Tensor, gains: Tensor, scale: Tensor, state: DualState, offset: int
) -> tuple[DualState, Tensor]:
    """The state after `step(bank(image) · gains · scale, ...)`, and `Kᵀ(dual / gains)`. It overwrites `state`."""
    samples, _, height, width = scale.shape
    halo, window = step.spread.dilation[0], step.window
    rows = window * max(_PLACES // (window * samples * width), -(-halo // window))
    bands = [slice(max(top, 0), min(top + rows, height)) for top in range(-offset, height, rows)]
    seen, context = state.context.to(scale.dtype), torch.empty_like(state.context, dtype=scale.dtype)
    size = samples, height, width, gains.shape[1]
    log_radii, dual = (x if x.ndim else x.expand(size).contiguous().permute(0, 3, 1, 2) for x in state[1:])
    adjoint = torch.zeros_like(image)

    def readings() -> Iterator[Reading | None]:
        for band in bands:
            response = bank(image[:, :, band.start : band.stop + 2]).to(scale.dtype)
            reading = Reading.of(response.mul_(gains).mul_(scale[:, :, band]))
            seen[:, :, band] += step.read(reading.sizes)
            yield reading
        yield None

    # The context of a band spreads from its neighbours, so the next band is read before this one is finished.
    for band, (reading, _) in zip(bands, itertools.pairwise(readings()), strict=True):
        assert reading is not None
        top = max(band.start - halo, 0)
        spread = step.spread_context(seen[:, :, top : band.stop + halo])
        context[:, :, band] = spread[:, :, band.start - top : band.stop - top]
        part = DualState(context[:, :, band], log_radii[:, :, band], dual[:, :, band])
        part = step.ascend(reading, part, (0 if band.start else offset, offset))
        log_radii[:, :, band], dual[:, :, band] = part.log_radii, part.dual
        adjoint[:, :, band.start : band.stop + 2] += bank.adjoint(part.dual.div_(gains))
    return DualState(context, log_radii, dual), adjoint
