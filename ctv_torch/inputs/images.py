"""Tensors, NumPy arrays and PIL images in any layout, as a float batch `(B, C, *space)` and back."""

from dataclasses import dataclass
from numbers import Integral
from typing import Any, Literal, TypeVar

import numpy as np
import torch
from PIL import Image
from torch import Tensor

from ctv_torch.inputs.checks import broadcasts, check_finite, check_spatial_dims, computing_dtype
from ctv_torch.inputs.weights import Weight, weight_tensor

ImageT = TypeVar("ImageT", Tensor, np.ndarray, Image.Image)
ChannelAxis = int | Literal["auto"] | None

_SMALL_INTEGERS = (torch.uint8, torch.int8, torch.uint16, torch.int16)
_PIL_MODES = ("L", "LA", "RGB", "RGBA", "CMYK", "YCbCr", "F", "I;16", "I;16L", "I;16B")


@dataclass(frozen=True)
class Layout:
    """Where an image keeps its batch and channel axes."""

    spatial_dims: int
    batched: bool
    channel_axis: int | None

    @classmethod
    def of(cls, shape: tuple[int, ...], channel_axis: ChannelAxis, spatial_dims: int, *, tensor: bool) -> "Layout":
        """Read the layout from the shape and the user's arguments."""
        rank = len(shape)
        if isinstance(channel_axis, str) and channel_axis == "auto":
            axis = None if rank <= spatial_dims else rank - spatial_dims - 1 if tensor else rank - 1
            if rank == 3 and spatial_dims == 2:
                _refuse_mirrored(shape, tensor)
        elif channel_axis is None:
            axis = None
        elif isinstance(channel_axis, bool) or not isinstance(channel_axis, Integral):
            error = ValueError if isinstance(channel_axis, str) else TypeError
            raise error(f"channel_axis must be 'auto', an integer or None, not {channel_axis!r}.")
        elif -rank <= int(channel_axis) < rank:
            axis = int(channel_axis) % rank
        else:
            raise ValueError(f"channel_axis={channel_axis} is out of range for an image of shape {shape}.")
        batch_axes = rank - spatial_dims - (axis is not None)
        if batch_axes not in (0, 1):
            raise ValueError(
                f"image has shape {shape}, which does not fit spatial_dims={spatial_dims} and "
                f"channel_axis={channel_axis!r}. It needs {spatial_dims} spatial axes, besides at most one "
                "for the channels and one for the batch."
            )
        return cls(spatial_dims, batch_axes == 1, axis)

    @property
    def rank(self) -> int:
        """The number of axes of an image in this layout."""
        return self.spatial_dims + self.batched + (self.channel_axis is not None)

    def to_batch(self, tensor: Tensor) -> Tensor:
        """View `tensor` as `(B, C, *space)`."""
        axis = int(self.batched)
        tensor = tensor.unsqueeze(axis) if self.channel_axis is None else tensor.movedim(self.channel_axis, axis)
        return tensor if self.batched else tensor[None]

    def from_batch(self, batch: Tensor) -> Tensor:
        """View `(B, C, *space)` in this layout."""
        axis = int(self.batched)
        tensor = batch if self.batched else batch.squeeze(0)
        return tensor.squeeze(axis) if self.channel_axis is None else tensor.movedim(axis, self.channel_axis)


class UserImage:
    """An image as the user gave it. `batch` is what to compute on, and `restore` returns a result in kind."""

    def __init__(self, image: Any, channel_axis: ChannelAxis, spatial_dims: int) -> None:
        self._image = image
        pixels = _as_tensor(image)
        shape = tuple(pixels.shape)
        self._dtype, self._integer = pixels.dtype, pixels.dtype in _SMALL_INTEGERS
        #: Whether the result can carry gradients.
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
        if pixels.numel() == 0:
            raise ValueError(f"image is empty: it has shape {shape}.")
        if isinstance(image, Image.Image) and image.mode in ("LA", "RGBA"):
            pixels = pixels[..., :-1]
        self.batch = self.layout.to_batch(pixels).to(computing_dtype(self._dtype))
        if self._integer:
            self.batch /= torch.iinfo(self._dtype).max

    def weight(self, weight: Weight) -> Tensor:
        """Return `weight` as `(1,)`, `(B,)` or a map with batch and channel axes."""
        tensor = weight_tensor(weight, self.batch)
        tensor = tensor if self.differentiable else tensor.detach()
        samples, _, *space = self.batch.shape
        like_image = self.layout.from_batch(self.batch[:, :1]).shape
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

    def mask(self, missing: Tensor) -> Tensor:
        """Return booleans that are shaped like the space, or laid out like the image, as `(B or 1, C or 1, *space)`."""
        space, full = tuple(self.batch.shape[2:]), tuple(self.layout.from_batch(self.batch).shape)
        missing = missing.to(self.batch.device)
        if missing.shape == space:
            return missing[None, None]
        if missing.ndim == self.layout.rank:
            mask = self.layout.to_batch(missing)
            if mask.shape[2:] == space and broadcasts(mask.shape, self.batch.shape):
                return mask
        raise ValueError(
            f"missing has shape {tuple(missing.shape)}, but must be {space}, or {full} with one channel or all."
        )

    def per_sample(self, values: Tensor) -> Any:
        """Return `(B,)` values as a scalar if the image has no batch axis, and in NumPy unless it is a tensor."""
        value = values if self.layout.batched else values[0]
        return value if isinstance(self._image, Tensor) else value.numpy()[()]

    def restore_float(self, batch: Tensor) -> Any:
        """Return `batch` in the image's layout, as floats even if that holds integers, and in NumPy for a PIL image."""
        pixels = self.layout.from_batch(batch if self._integer else batch.to(self._dtype))
        return pixels if isinstance(self._image, Tensor) else pixels.numpy()

    def restore(self, batch: Tensor) -> Any:
        """Return `batch`, which may be overwritten, with the image's type, layout and dtype."""
        if self._integer:
            limits = torch.iinfo(self._dtype)
            batch = batch.mul_(limits.max).round_().clamp_(limits.min, limits.max)
        pixels = self.layout.from_batch(batch.to(self._dtype))
        if isinstance(self._image, Tensor):
            return pixels
        if isinstance(self._image, np.ndarray):
            return pixels.numpy().astype(self._image.dtype, copy=False)
        original = np.array(self._image)
        original[np.s_[..., :-1] if self._image.mode in ("LA", "RGBA") else ...] = pixels.numpy()
        result = Image.frombytes(self._image.mode, self._image.size, original.tobytes())
        result.info.update(self._image.info)
        return result


def real_image(image: Any, channel_axis: ChannelAxis) -> UserImage:
    """A 2-D image, if it is real and finite."""
    given = UserImage(image, channel_axis, 2)
    if given.batch.is_complex():
        raise TypeError("image must be real. Pass its real and imaginary parts as channels.")
    check_finite("image", given.batch)
    return given


def _refuse_mirrored(shape: tuple[int, ...], tensor: bool) -> None:
    """Refuse a colour image that is laid out in the other library's way."""
    first, _, last = shape
    if tensor and last in (3, 4) and first > last:
        raise ValueError(
            f"image has shape {shape}, but tensors are channels-first. Pass channel_axis=-1, "
            f"or channel_axis=0 if it does have {first} channels."
        )
    if not tensor and first in (3, 4) and last > first:
        raise ValueError(
            f"image has shape {shape}, but NumPy arrays are channels-last. Pass channel_axis=0, "
            f"or channel_axis=-1 if it does have {last} channels."
        )


def _as_tensor(image: object) -> Tensor:
    """The image's pixels in their own dtype, without a copy where PyTorch can share the memory."""
    if isinstance(image, Image.Image):
        if image.mode not in _PIL_MODES:
            target = {"1": "L", "I": "I;16"}.get(image.mode, "RGBA" if image.has_transparency_data else "RGB")
            error = TypeError if image.mode in ("1", "I") else ValueError
            raise error(f"image has PIL mode {image.mode!r}, which can't be denoised. Pass image.convert({target!r}).")
        image = np.array(image)
    if isinstance(image, np.ndarray):
        if np.ma.is_masked(image):
            raise ValueError("image has masked values. Fill them first, for example with image.filled(0).")
        if image.dtype.kind not in "iufc" or image.real.dtype.itemsize > 8:
            raise _dtype_error(image.dtype, "image.astype('float32')")
        shareable = all(stride >= 0 and stride % image.itemsize == 0 for stride in image.strides)
        if not (shareable and image.flags.writeable and image.flags.aligned and image.dtype.isnative):
            image = np.array(image, dtype=image.dtype.newbyteorder("="), order="C")
        tensor, conversion = torch.from_numpy(image), "image.astype('float32')"
    elif isinstance(image, Tensor):
        tensor, conversion = image, "image.float()"
    else:
        raise TypeError(f"image must be a torch.Tensor, a NumPy array or a PIL image, not {type(image).__name__}.")
    if not (tensor.is_floating_point() or tensor.is_complex() or tensor.dtype in _SMALL_INTEGERS):
        raise _dtype_error(image.dtype, conversion)
    return tensor


def _dtype_error(dtype: object, conversion: str) -> TypeError:
    return TypeError(
        f"image has dtype {dtype}, but must hold floats or integers of up to 16 bits. "
        f"Convert it with {conversion}, and give the weight on the scale of its values."
    )
