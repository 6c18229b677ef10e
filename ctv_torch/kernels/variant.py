"""What a row function is compiled for, and how that lays pixels out in memory.

A row is a sequence of cells. A cell holds one SIMD vector of neighbouring pixels for every field and channel, so
a row function reads one aligned stream, at offsets that are constants.
"""

import functools
from typing import NamedTuple

from ctv_torch.kernels.host import has_avx512

#: The norms that treat each channel alone, so that each channel can be an image of its own.
SEPARABLE = ("l111", "l211_dcp")
#: With up to this many channels, all of a pixel's values stay in registers. More take a loop.
MOST_UNROLLED = 4

# These, like any norm on one channel, wait on chains of dependent instructions. They work on two registers at once.
_LONG_CHAINS = ("linf21", "s1", "sinf")
_ON_ONE_CHANNEL = {"l211": "l111", "linf11": "l111"} | dict.fromkeys(
    ("l221", "linf21", "l2inf1_dcp", "s1", "sinf"), "l211_dcp"
)


class Fields(NamedTuple):
    """The vectors in a cell: first those that the channels share, then each channel's own."""

    shared: tuple[str, ...]
    own: tuple[str, ...]

    def vectors(self, channels: int) -> int:
        """The number of vectors in a cell."""
        return len(self.shared) + channels * len(self.own)


class Variant(NamedTuple):
    """The choices that are fixed when a row function is compiled."""

    norm: str
    #: How the dual variable moves: "projected", "momentum" or "semi-implicit".
    form: str
    itemsize: int
    vector_bytes: int
    #: The number of coupled channels, or 0 if the code loops over any number.
    channels: int
    weight_map: bool
    #: The number of spatial axes: 2 or 3.
    dims: int
    #: The fidelity whose prox moves the image, or "" for plain denoising, which has a shorter form.
    fidelity: str = ""
    #: Whether each value has its own factor on the fidelity, and whether the image has bounds.
    masked: bool = False
    bounded: bool = False
    #: A matrix that mixes the channels inside the norm.
    color: tuple[tuple[float, ...], ...] = ()
    #: Whether the backward pass finds the gradients of the steps too.
    step_gradients: bool = False

    @classmethod
    def choose(
        cls, norm: str, form: str, itemsize: int, channels: int, weight_map: bool, dims: int, coupled: bool
    ) -> "Variant":
        """The cheapest variant for such a problem. `coupled` says that more than the norm joins its channels."""
        if channels == 1 or (norm in SEPARABLE and not coupled):
            norm, channels = _ON_ONE_CHANNEL.get(norm, norm), 1
        doubled = channels == 1 or (norm in _LONG_CHAINS and channels <= MOST_UNROLLED)
        vector_bytes = (128 if doubled else 64) if has_avx512() else (64 if channels == 1 else 32)
        return cls(norm, form, itemsize, vector_bytes, channels if channels <= MOST_UNROLLED else 0, weight_map, dims)

    @property
    def lanes(self) -> int:
        """The number of pixels in one vector."""
        return self.vector_bytes // self.itemsize

    def components(self, name: str) -> tuple[str, ...]:
        """The fields that hold the components of `name`, one for each axis."""
        return tuple(f"{name}_{axis}" for axis in range(self.dims))


@functools.cache
def state_fields(variant: Variant, adjoint: bool = False) -> Fields:
    """The cell of the solver's state or, with `adjoint`, of the gradients by that state."""
    own = ("data", "image", "ahead", *variant.components("dual"))
    return Fields(
        (("weight", "weight_gradient") if adjoint else ("weight",)) * variant.weight_map,
        own
        + ("trust",) * variant.masked
        + variant.components("previous") * (variant.form == "momentum")
        + variant.components("flux") * (adjoint and variant.form != "projected"),
    )


@functools.cache
def tape_fields(variant: Variant) -> Fields:
    """The cell of what an iteration records for its backward pass."""
    own = variant.components("point") + variant.components("ascent") * (variant.form == "semi-implicit")
    if variant.step_gradients:
        own += ("ahead", "correction", *variant.components("velocity") * (variant.form == "momentum"))
    return Fields((), own)
