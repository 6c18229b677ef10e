"""Tensors, NumPy arrays and PIL images in any layout, as a float batch `(B, C, *space)` and back."""

import sys
from typing import Any, TypeVar

import numpy as np
import torch
from PIL import Image
from torch import Tensor

from ctv_torch.inputs import scratch
from ctv_torch.inputs.checks import broadcasts, check_finite, check_spatial_dims, computing_dtype
from ctv_torch.inputs.layouts import ChannelAxis, Layout
from ctv_torch.inputs.sizes import DEFAULT_MEMORY, Memory, check_memory
from ctv_torch.inputs.weights import Weight, batch_weight, weight_tensor

ImageT = TypeVar("ImageT", Tensor, np.ndarray, Image.Image)

_SMALL_INTEGERS = (torch.uint8, torch.int8, torch.uint16, torch.int16)
_PIL_MODES = ("L", "LA", "RGB", "RGBA", "CMYK", "YCbCr", "F", "I;16", "I;16L", "I;16B")


class ImageView:
    """An image as the user gave it, checked but not yet read, so that a large one can be taken in pieces.

    Attributes:
        pixels: A view of it as `(B, C, *space)`, in its own dtype and library.
        outline: Zeros that take no memory, with that shape and the dtype and device to compute in.
        differentiable: Whether a result can carry gradients.
    """

    def __init__(self, image: Any, channel_axis: ChannelAxis, spatial_dims: int, device: str | None = None) -> None:
        self._image = image
        pixels = _pixels(image)
        shape = tuple(pixels.shape)
        self._dtype = _dtype(pixels)
        self._integer = self._dtype in _SMALL_INTEGERS
        self.differentiable = isinstance(image, Tensor) and not self._integer
        if isinstance(image, Image.Image):
            if spatial_dims != 2:
                raise ValueError(f"A PIL image has two spatial axes, so spatial_dims must be 2, not {spatial_dims}.")
            self.layout = Layout(2, False, 2 if pixels.ndim == 3 else None)
            if channel_axis not in ("auto", *((2, -1) if pixels.ndim == 3 else (None,))):
                raise ValueError(f"channel_axis={channel_axis!r} does not fit a PIL image of mode {image.mode}.")
        else:
            spatial_dims = check_spatial_dims(spatial_dims)
            self.layout = Layout.of(shape, channel_axis, spatial_dims, tensor=isinstance(image, Tensor))
        if 0 in shape:
            raise ValueError(f"image is empty: it has shape {shape}.")
        if isinstance(image, Image.Image) and image.mode in ("LA", "RGBA"):
            pixels = pixels[..., :-1]
        self.pixels = self.layout.to_batch(pixels)
        place = device or (image.device if isinstance(image, Tensor) else "cpu")
        self.outline = torch.zeros((), dtype=computing_dtype(self._dtype), device=place).expand(self.pixels.shape)

    def load(self, index: tuple[slice, ...] = ()) -> Tensor:
        """The pixels, or a part of them, as floats to compute on."""
        batch = _as_tensor(_piece(self.pixels, index) if index else self.pixels).to(
            self.outline.device, self.outline.dtype
        )
        return batch.div_(torch.iinfo(self._dtype).max) if self._integer else batch

    def fits(self, value_bytes: float, max_memory: Memory) -> bool:
        """Whether the image is at hand, and can be worked on whole if that takes this many bytes for each value."""
        budget = DEFAULT_MEMORY if max_memory is None else check_memory(max_memory)
        return not is_dask(self.pixels) and value_bytes * self.outline.numel() <= budget

    def weight(self, weight: Weight) -> Tensor:
        """Return `weight` as `(1,)`, `(B,)` or a map with batch and channel axes."""
        tensor = weight_tensor(weight, self.outline)
        tensor = tensor if self.differentiable else tensor.detach()
        samples, _, *space = self.outline.shape
        like_image = self.layout.from_batch(self.outline[:, :1]).shape
        if tensor.ndim == 0:
            return tensor[None]
        if tensor.shape == like_image:
            return self.layout.to_batch(tensor)
        if tensor.shape == tuple(space) or (self.layout.batched and tensor.shape == (samples,)):
            return tensor
        if tensor.shape == (1,):
            return tensor
        if tensor.ndim == self.layout.rank and broadcasts(tensor.shape, like_image):
            return self.layout.to_batch(tensor)
        per_sample = f"one value per sample {(samples,)}, " if self.layout.batched else ""
        maps = " or ".join(map(str, dict.fromkeys([tuple(space), tuple(like_image)])))
        raise ValueError(
            f"weight has shape {tuple(tensor.shape)}. Pass a number, {per_sample}or a map of shape {maps}."
        )

    def batch_weight(self, weight: Weight) -> Tensor:
        """`weight`, shaped by `weights.batch_weight`."""
        return batch_weight(self.weight(weight), self.outline, self.outline.shape[2:])

    def mask(self, missing: Tensor) -> Tensor:
        """Return booleans that are shaped like the space, or laid out like the image, as `(B or 1, C or 1, *space)`."""
        space, full = tuple(self.outline.shape[2:]), tuple(self.layout.from_batch(self.outline).shape)
        missing = missing.to(self.outline.device)
        if missing.shape == space:
            return missing[None, None]
        if missing.ndim == self.layout.rank:
            mask = self.layout.to_batch(missing)
            if mask.shape[2:] == space and broadcasts(mask.shape, self.outline.shape):
                return mask
        raise ValueError(
            f"missing has shape {tuple(missing.shape)}, but must be {space}, or {full} with one channel or all."
        )

    def per_sample(self, values: Tensor) -> Any:
        """Return `(B,)` values as a scalar if the image has no batch axis, and in NumPy unless it is a tensor."""
        value = values if self.layout.batched else values[0]
        return value if isinstance(self._image, Tensor) else value.cpu().numpy()[()]

    def restore_float(self, batch: Tensor) -> Any:
        """Return `batch` in the image's layout, as floats even if that holds integers, and in NumPy for a PIL image."""
        pixels = self.layout.from_batch(batch if self._integer else batch.to(self._dtype))
        return pixels if isinstance(self._image, Tensor) else pixels.cpu().numpy()

    def restore(self, batch: Tensor) -> Any:
        """Return `batch`, which may be overwritten, with the image's type, layout and dtype."""
        return self.in_kind(self.stored(batch))

    def stored(self, batch: Tensor) -> Any:
        """The inverse of `load`. `batch` may be overwritten."""
        if self._integer:
            limits = torch.iinfo(self._dtype)
            batch = batch.mul_(limits.max).round_().clamp_(limits.min, limits.max)
        if isinstance(self._image, Tensor):
            return batch.to(self._dtype)
        return batch.to("cpu", self._dtype).numpy().astype(self.pixels.dtype, copy=False)

    def in_kind(self, pixels: Any) -> Any:
        """Return an array like `self.pixels` with the image's type and layout."""
        pixels = self.layout.from_batch(pixels)
        if not isinstance(self._image, Image.Image):
            return pixels
        original = np.array(self._image)
        original[np.s_[..., :-1] if self._image.mode in ("LA", "RGBA") else ...] = pixels
        result = Image.frombytes(self._image.mode, self._image.size, original.tobytes())
        result.info.update(self._image.info)
        return result


class UserImage(ImageView):
    """An image that is read at once. `batch` is what to compute on, and `restore` returns a result in kind."""

    def __init__(self, image: Any, channel_axis: ChannelAxis, spatial_dims: int) -> None:
        if is_dask(image):
            raise TypeError("image is a Dask array, which only denoise and deblur take. Pass image.compute().")
        super().__init__(image, channel_axis, spatial_dims)
        self.batch = self.load()


def real_image(image: Any, channel_axis: ChannelAxis) -> UserImage:
    """A 2-D image, if it is real and finite."""
    given = UserImage(image, channel_axis, 2)
    if given.batch.is_complex():
        raise TypeError("image must be real. Pass its real and imaginary parts as channels.")
    check_finite("image", given.batch)
    return given


def is_dask(image: object) -> bool:
    """Whether `image` is a Dask array. Nobody has one without having imported Dask."""
    if isinstance(image, (Tensor, np.ndarray)):
        return False
    return isinstance(image, getattr(sys.modules.get("dask.array"), "Array", ()))


def _pixels(image: Any) -> Any:
    if isinstance(image, Image.Image):
        if image.mode not in _PIL_MODES:
            target = {"1": "L", "I": "I;16"}.get(image.mode, "RGBA" if image.has_transparency_data else "RGB")
            error = TypeError if image.mode in ("1", "I") else ValueError
            raise error(f"image has PIL mode {image.mode!r}, which can't be denoised. Pass image.convert({target!r}).")
        return np.array(image)
    if isinstance(image, np.ndarray):
        if np.ma.is_masked(image):
            raise ValueError("image has masked values. Fill them first, for example with image.filled(0).")
        return np.asarray(image)
    if not (isinstance(image, Tensor) or is_dask(image)):
        raise TypeError(f"image must be a torch.Tensor, a NumPy array or a PIL image, not {type(image).__name__}.")
    if is_dask(image) and np.isnan(image.size):
        raise ValueError("image has chunks of unknown size. Call image.compute_chunk_sizes() first.")
    return image


def _dtype(pixels: Any) -> torch.dtype:
    """PyTorch's name for the pixels' dtype, if they can be restored."""
    dtype = pixels.dtype
    if not isinstance(pixels, Tensor):
        known = dtype.kind in "iufc" and np.zeros(0, dtype).real.itemsize <= 8
        dtype = getattr(torch, dtype.name) if known else torch.bool
    if not (dtype.is_floating_point or dtype.is_complex or dtype in _SMALL_INTEGERS):
        conversion = "image.float()" if isinstance(pixels, Tensor) else "image.astype('float32')"
        raise TypeError(
            f"image has dtype {pixels.dtype}, but must hold floats or integers of up to 16 bits. "
            f"Convert it with {conversion}, and give the weight on the scale of its values."
        )
    return dtype


def _piece(pixels: Tensor | np.ndarray, index: tuple[slice, ...]) -> Tensor | np.ndarray:
    """A piece of an array that lives in a file is copied, so that the file's pages can be given back."""
    return pixels[index] if isinstance(pixels, Tensor) else scratch.loaded(pixels[index])


def _as_tensor(pixels: Tensor | np.ndarray) -> Tensor:
    """The pixels in their own dtype, without a copy where PyTorch can share the memory."""
    if isinstance(pixels, Tensor):
        return pixels
    shareable = all(stride >= 0 and stride % pixels.itemsize == 0 for stride in pixels.strides)
    if not (shareable and pixels.flags.writeable and pixels.flags.aligned and pixels.dtype.isnative):
        pixels = np.array(pixels, dtype=pixels.dtype.newbyteorder("="))
    return torch.from_numpy(pixels)
