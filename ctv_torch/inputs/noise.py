"""How much noise and how much texture an image has. Each function takes one real sample `(C, *space)`."""

import math
from collections.abc import Sequence
from typing import NamedTuple

import torch
from torch import Tensor

#: The side of a block in the half-resolution bands, and the share of the blocks on which noise is measured.
_BLOCK, _FLATTEST = 6, 0.1
#: A thumbnail has no flat block of that size, so one with fewer blocks than this has smaller ones. Each piece of a
#: larger image has more values than a thumbnail may.
_FEW_BLOCKS, _SMALL_BLOCK, _THUMBNAIL_VALUES = 100, 2, 1 << 18
#: The side of a block in pixels, and how many pixels beyond it are read.
BLOCK_PIXELS, BLOCK_REACH = 4 * _BLOCK, 4


class Noise(NamedTuple):
    """Standard deviations of an image's noise and detail."""

    #: In the flattest blocks, at the finest scale and at half resolution.
    fine: float
    coarse: float
    #: In the whole image at half resolution, from the mean magnitude.
    detail: float
    #: Zero for white noise, which is the same at both scales, and one for a camera's, which is mostly coarse.
    correlation: float = 0

    @property
    def level(self) -> float:
        """The noise's standard deviation. The finest scale has less texture, but it misses correlated noise."""
        return self.fine + self.correlation * (self.coarse - self.fine)


class _Blocks(NamedTuple):
    """For each block: its activity, whether it is unclipped, its RMS noise at both scales, and its piece's detail."""

    activity: Tensor
    unclipped: Tensor
    fine: Tensor
    coarse: Tensor
    detail: Tensor


class NoiseSamples(NamedTuple):
    """What is kept of one piece of an image to measure the noise of all of it."""

    channels: _Blocks
    colors: _Blocks | None

    @classmethod
    def of(cls, piece: Tensor) -> "NoiseSamples":
        """A piece starts at a multiple of `BLOCK_PIXELS`, and has `BLOCK_REACH` pixels of the next."""
        return cls(_blocks(piece), _blocks(piece - piece.mean(0)) if len(piece) > 1 else None)


def measure_noise(image: Tensor) -> Noise:
    """Measure the noise."""
    noise = _measure_bands(image)
    if noise.correlation and len(image) > 1:
        return _checked_in_color(noise, _measure_bands(image - image.mean(0)))
    return noise


def measure_noise_in_pieces(pieces: Sequence[NoiseSamples]) -> Noise:
    """What `measure_noise` gives for the image that the pieces form."""
    noise = _in_flattest([piece.channels for piece in pieces])
    colors = [piece.colors for piece in pieces if piece.colors]
    return _checked_in_color(noise, _in_flattest(colors)) if colors else noise


def noise_levels(batch: Tensor) -> Tensor:
    """The level of each sample's noise: `(B, C, *space) -> (B,)`."""
    return batch.real.new_tensor([measure_noise(sample).level for sample in batch])


def _checked_in_color(noise: Noise, colors: Noise) -> Noise:
    """Texture is coarse too, but mostly grey, so a correlation must also show in the colours."""
    shows = colors.fine > noise.fine / 20
    return noise._replace(correlation=min(noise.correlation, colors.correlation)) if shows else noise


def _measure_bands(image: Tensor) -> Noise:
    if math.prod(max(size // 4, 1) for size in image.shape[1:]) >= 16:
        return _in_flattest([_blocks(image)])
    _, *fine = _haar(real_channels(image.detach()))  # Too small for blocks.
    level = float(fine[-1].abs().median()) / 0.6745 if fine else 0
    return Noise(level, level, level)


def _blocks(image: Tensor) -> _Blocks:
    """Measure Haar bands on each block.

    The activity comes from other bands than the noise. For white noise those are independent, so choosing the flattest
    blocks doesn't bias the result.
    """
    image, peak = real_channels(image.detach()), float(image.detach().abs().amax())
    few = math.prod(max(size // BLOCK_PIXELS, 1) for size in image.shape[1:]) < _FEW_BLOCKS
    side = _SMALL_BLOCK if few and image.ndim == 3 and image.numel() <= _THUMBNAIL_VALUES else _BLOCK
    smooth, *fine = _haar(image / (peak or 1))
    smoother, *coarse = _haar(smooth)
    crossed, measured = (coarse[-1:], coarse[:-1]) if len(coarse) > 1 else ([], coarse)
    slopes = [smoother.diff(dim=axis, append=smoother.narrow(axis, -1, 1)) / 2 for axis in range(1, image.ndim)]
    activity = _block_means(torch.stack([*crossed, *slopes]).square().sum(0), side)
    finest = _block_means(_halved_sum(fine[-1].square()), side) / 2 ** sum(size > 1 for size in fine[-1].shape[1:])
    extreme = _halved_sum(_halved_sum(((image == image.amax()) | (image == image.amin())).to(image.dtype)))
    unclipped = _block_means((extreme > 1).to(image.dtype), side) < 0.5
    half = _block_means(torch.cat(measured).square(), side)
    detail = torch.cat(measured).abs().mean() * math.sqrt(math.pi / 2)
    activity, finest, half = (peak * square.cpu().double().sqrt() for square in (activity, finest, half))
    return _Blocks(activity, unclipped.cpu(), finest, half, (peak * detail.cpu().double()).expand(len(activity)))


def _in_flattest(pieces: Sequence[_Blocks]) -> Noise:
    blocks = _Blocks(*map(torch.cat, zip(*pieces, strict=True)))
    # A block that is clipped or painted has no noise, and says nothing about the others.
    usable = (blocks.fine > 0) & blocks.unclipped
    usable |= usable.sum() < len(usable) / 20
    count = min(max(round(_FLATTEST * int(usable.sum())), 8), int(usable.sum()))
    flattest = blocks.activity.masked_fill(~usable, math.inf).topk(count, largest=False).indices
    fine, coarse = (math.hypot(*band[flattest].tolist()) / count**0.5 for band in (blocks.fine, blocks.coarse))
    return Noise(fine, coarse, float(blocks.detail.mean()), min(max(coarse / fine / 1.25 - 1, 0), 1) if fine else 0)


def impulse_share(image: Tensor) -> float:
    """About what share of the values are impulses: far from the median of themselves and their neighbours."""
    image = real_channels(image.detach())
    median = image
    for axis in range(1, image.ndim):
        places = torch.arange(-2, image.shape[axis] + 2, device=image.device).clamp(0, image.shape[axis] - 1)
        a, b, c, d, e = median.index_select(axis, places).unfold(axis, 5, 1).unbind(-1)
        low, high = a.minimum(b).maximum(d.minimum(e)), a.maximum(b).minimum(d.maximum(e))
        median = low.minimum(high).maximum(c.minimum(low.maximum(high)))
    return float(((image - median).abs() > (image.amax() - image.amin()) / 3).float().mean()) / 0.75


def real_channels(image: Tensor) -> Tensor:
    """A complex image's parts as channels, scaled so that each has the variance of the whole."""
    return 2**0.5 * torch.cat([image.real, image.imag]) if image.is_complex() else image


def _pairs(x: Tensor, axis: int) -> tuple[Tensor, ...]:
    half = x.shape[axis] // 2
    return x.narrow(axis, 0, 2 * half).unflatten(axis, (half, 2)).unbind(axis + 1)


def _haar(image: Tensor) -> list[Tensor]:
    """One level of the orthonormal Haar transform, from the smoothest band to the finest."""
    bands = [image]
    for axis in range(1, image.ndim):
        if image.shape[axis] > 1:
            pairs = [_pairs(band, axis) for band in bands]
            bands = [band * 0.5**0.5 for even, odd in pairs for band in (even + odd, even - odd)]
    return bands


def _halved_sum(x: Tensor) -> Tensor:
    for axis in range(1, x.ndim):
        x = torch.add(*_pairs(x, axis)) if x.shape[axis] > 1 else x
    return x


def _block_means(values: Tensor, side: int) -> Tensor:
    """The mean over the channels and over each block, flattened."""
    values = values.mean(0)
    for axis, size in enumerate(values.shape):
        values = values.unfold(axis, min(side, size), min(side, size)).mean(-1)
    return values.flatten()
