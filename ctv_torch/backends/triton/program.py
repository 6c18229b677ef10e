"""A kernel's view of memory.

Every buffer is contiguous, as `(planes, slots, pixels)`. A program takes a run of pixels in one plane, so its loads are
coalesced. Offsets within a slot are 32-bit, and all else is 64-bit. A program stores only to its own pixels, and no
kernel loads a neighbour from a buffer that it stores to, so the programs may run in any order.
"""

from collections.abc import Callable
from typing import NamedTuple

from ctv_torch.backends.triton.source import BLOCK, Source
from ctv_torch.pixelwise.channels import Channels, Components, Jacobian
from ctv_torch.pixelwise.functions import function_named
from ctv_torch.pixelwise.projections import PIXEL_NORMS
from ctv_torch.pixelwise.values import Condition, Value

#: The columns of the buffer `steps`, which has a row for each plane.
STEPS = ("dual_step", "momentum", "relaxation", "overshoot", "parameter", "scale")


class Variant(NamedTuple):
    """The choices that are fixed when a kernel is compiled."""

    norm: str
    function: str
    #: One of the recurrence's forms.
    form: str
    channels: int
    #: One for each derivative. A kernel that takes no differences reads only its length.
    spacing: tuple[float, ...]
    itemsize: int


class Program(Source):
    """A kernel that is being written. Its arguments are the buffers that it uses, and then `sizes`."""

    def __init__(self, variant: Variant) -> None:
        super().__init__(variant.itemsize)
        norm, self.variant, self.penalty = PIXEL_NORMS[variant.norm], variant, function_named(variant.function)
        self.norm = (norm.on_one_channel or norm) if variant.channels == 1 else norm
        self._axes, self._effects = range(len(variant.spacing)), list[str]()
        self.buffers: dict[str, None] = {}
        self.sizes = ["pixels", "weights", *[f"{name}_{axis}" for axis in self._axes for name in ("size", "stride")]]

    def text(self, name: str) -> str:
        """The function."""
        opening = [
            "program = tl.program_id(0)",
            f"blocks = (pixels + {BLOCK - 1}) // {BLOCK}",
            "plane = (program // blocks).to(tl.int64)",
            f"pixel = program % blocks * {BLOCK} + tl.arange(0, {BLOCK})",
            "inside = pixel < pixels",
        ]
        body = "".join(f"    {line}\n" for line in (*opening, *self.lines(self._effects)))
        return f"def {name}({', '.join([*self.buffers, *self.sizes])}):\n{body}"

    def step(self, name: str) -> Value:
        """One of the plane's `STEPS`."""
        return self._load("steps", f"plane * {len(STEPS)} + {STEPS.index(name)} + 0 * pixel")

    def weight(self) -> Value:
        """The weight, of which a plane has `weights`: one, or one for each pixel."""
        return self._load("weight", "plane * weights + tl.minimum(pixel, weights - 1)")

    def scalar(self, buffer: str) -> Value:
        """Load `(planes, pixels)`."""
        return self._load(buffer, _offset(0, 1))

    def image(self, buffer: str) -> Channels[Value]:
        """Load `(planes, C, pixels)`."""
        return Channels(self, self.variant.channels, lambda c: self._load(buffer, _offset(c, self.variant.channels)))

    def jacobian(self, buffer: str) -> Jacobian:
        """Load `(planes, C, D, pixels)`."""
        return self._matrix(lambda c, axis: self._load(buffer, self._entry(c, axis)))

    def gradient(self, buffer: str) -> Jacobian:
        """The gradient of an image."""

        def difference(c: int, axis: int) -> Value:
            exists = self._has_next(axis)
            following = self._load(buffer, f"{_offset(c, self.variant.channels)} + stride_{axis}", exists)
            return Condition(self, exists).choose(self._per_distance(following - self.image(buffer)[c], axis))

        return self._matrix(difference)

    def within_borders(self, a: Jacobian) -> Jacobian:
        """`a`, with zeros where a gradient has them."""
        return self._matrix(lambda c, axis: Condition(self, self._has_next(axis)).choose(a[c][axis]))

    def adjoint(self, buffer: str) -> Channels[Value]:
        """The gradient's adjoint, of Jacobians that are zero across the far border."""

        def difference(c: int, axis: int) -> Value:
            exists = self.variable(f"inside & ({self._position(axis)} > 0)")
            preceding = self._load(buffer, f"{self._entry(c, axis)} - stride_{axis}", exists)
            return self._per_distance(preceding - self.jacobian(buffer)[c][axis], axis)

        return self._matrix(difference).map(lambda terms: terms.sum())

    def store(self, buffer: str, values: Value | Channels[Value] | Jacobian) -> None:
        """Store a scalar, an image or Jacobians, after every load."""
        rows = [values] if isinstance(values, Value) else values.unrolled() or []
        slots = [value for row in rows for value in (row if isinstance(row, Components) else [row])]
        self.buffers[buffer] = None
        self._effects += [
            f"tl.store({buffer} + {_offset(k, len(slots))}, {x.raw}, mask=inside)" for k, x in enumerate(slots)
        ]

    def store_sums(self, buffer: str, *values: Value) -> None:
        """Store the program's sums in `(programs, len(values))`. Adding those later, in order, is deterministic."""
        self.buffers[buffer] = None
        for k, value in enumerate(values):
            total = f"tl.sum(tl.where(inside, {value.raw}, 0), 0)"
            self._effects.append(f"tl.store({buffer} + program.to(tl.int64) * {len(values)} + {k}, {total})")

    def _load(self, buffer: str, offset: str, mask: str = "inside") -> Value:
        self.buffers[buffer] = None
        return self.value(self.variable(f"tl.load({buffer} + {offset}, mask={mask}, other=0)"))

    def _matrix(self, entry: Callable[[int, int], Value]) -> Jacobian:
        return Channels(self, self.variant.channels, lambda c: Components(entry(c, axis) for axis in self._axes))

    def _entry(self, channel: int, axis: int) -> str:
        return _offset(channel * len(self._axes) + axis, self.variant.channels * len(self._axes))

    def _has_next(self, axis: int) -> str:
        return self.variable(f"inside & ({self._position(axis)} < size_{axis} - 1)")

    def _position(self, axis: int) -> str:
        return self.variable(f"pixel // stride_{axis} % size_{axis}")

    def _per_distance(self, difference: Value, axis: int) -> Value:
        distance = self.variant.spacing[axis]
        return difference if distance == 1 else difference * (1 / distance)


def _offset(slot: int, slots: int) -> str:
    return f"(plane * {slots} + {slot}) * pixels + pixel"
