"""Where an image keeps its batch and channel axes."""

from dataclasses import dataclass
from numbers import Integral
from typing import Any, Literal

import numpy as np
from torch import Tensor

ChannelAxis = int | Literal["auto"] | None


@dataclass(frozen=True)
class Layout:
    """The number of spatial axes, whether a batch axis comes first, and the channel axis if there is one."""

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

    def to_batch(self, array: Any) -> Any:
        """View a tensor, or a NumPy or Dask array, as `(B, C, *space)`."""
        axis = int(self.batched)
        before = (slice(None),) * axis
        array = array[(*before, None)] if self.channel_axis is None else _moved(array, self.channel_axis, axis)
        return array if self.batched else array[None]

    def from_batch(self, batch: Any) -> Any:
        """View `(B, C, *space)` in this layout."""
        axis = int(self.batched)
        array = batch if self.batched else batch.squeeze(0)
        return array.squeeze(axis) if self.channel_axis is None else _moved(array, axis, self.channel_axis)


def _moved(array: Any, source: int, destination: int) -> Any:
    return array.movedim(source, destination) if isinstance(array, Tensor) else np.moveaxis(array, source, destination)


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
