"""Vectors of pixels in a tensor's own memory, where a row may end inside a vector."""

from collections.abc import Sequence

from llvmlite import ir

from ctv_torch.backends.cpu.lanes import INDEX, INT32, Lanes
from ctv_torch.pixelwise.values import Condition


def read(lanes: Lanes, address: ir.Value, mask: Condition, count: int) -> list[ir.Value]:
    """The `count` numbers that each pixel has next to each other, as that many vectors. Other lanes are zero."""
    span = ir.VectorType(lanes.scalar, count * lanes.count)
    name = f"llvm.masked.load.v{span.count}f{8 * lanes.itemsize}.p0"
    loaded = lanes.call(name, span, address, INT32(lanes.itemsize), _repeated(lanes, mask, count), span(None))
    return [lanes.shuffle(loaded, loaded, range(first, span.count, count)) for first in range(count)]


def write(lanes: Lanes, address: ir.Value, mask: Condition, vectors: Sequence[ir.Value]) -> None:
    """The inverse of `read`. Masked stores are slow on many processors, so a whole vector goes without."""
    builder, count = lanes.builder, len(vectors)
    span = ir.VectorType(lanes.scalar, count * lanes.count)
    woven = span(None)
    for number, vector in enumerate(vectors):
        spread = lanes.shuffle(vector, vector, [place // count for place in range(span.count)])
        woven = lanes.shuffle(woven, spread, [k + span.count * (k % count == number) for k in range(span.count)])
    with builder.if_else(lanes.all(mask), likely=True) as (whole, partly):
        with whole:
            builder.store(woven, address, align=lanes.itemsize)
        with partly:
            name = f"llvm.masked.store.v{span.count}f{8 * lanes.itemsize}.p0"
            lanes.call(name, ir.VoidType(), woven, address, INT32(lanes.itemsize), _repeated(lanes, mask, count))


def read_spaced(lanes: Lanes, address: ir.Value, mask: Condition, step: int) -> ir.Value:
    """Every `step`-th number, without touching those after the last."""
    span = ir.VectorType(lanes.scalar, step * lanes.count)
    picks = [lanes.count if place % step else place // step for place in range(span.count)]
    spaced = lanes.shuffle(mask.raw, mask.raw.type(None), picks)
    name = f"llvm.masked.load.v{span.count}f{8 * lanes.itemsize}.p0"
    loaded = lanes.call(name, span, address, INT32(lanes.itemsize), spaced, span(None))
    return lanes.shuffle(loaded, loaded, range(0, span.count, step))


def gather(lanes: Lanes, address: ir.Value, mask: Condition, stride: ir.Value) -> ir.Value:
    """Numbers that are `stride` bytes apart."""
    name, addresses = f"llvm.masked.gather.{lanes.suffix}.v{lanes.count}p0", _addresses(lanes, address, stride)
    return lanes.call(name, lanes.vector, addresses, INT32(lanes.itemsize), mask.raw, lanes.vector(None))


def scatter(lanes: Lanes, address: ir.Value, mask: Condition, stride: ir.Value, vector: ir.Value) -> None:
    """The inverse of `gather`."""
    builder = lanes.builder
    with builder.if_else(lanes.all(mask), likely=True) as (whole, partly):
        with whole:
            for lane in range(lanes.count):
                place = lanes.offset(address, stride, lane)
                builder.store(builder.extract_element(vector, INT32(lane)), place, align=lanes.itemsize)
        with partly:
            name, addresses = f"llvm.masked.scatter.{lanes.suffix}.v{lanes.count}p0", _addresses(lanes, address, stride)
            lanes.call(name, ir.VoidType(), vector, addresses, INT32(lanes.itemsize), mask.raw)


def _repeated(lanes: Lanes, mask: Condition, count: int) -> ir.Value:
    return lanes.shuffle(mask.raw, mask.raw, [place // count for place in range(count * lanes.count)])


def _addresses(lanes: Lanes, address: ir.Value, stride: ir.Value) -> ir.Value:
    builder = lanes.builder
    offsets = builder.mul(ir.VectorType(INDEX, lanes.count)(list(range(lanes.count))), lanes.spread(stride))
    addresses = builder.add(lanes.spread(builder.ptrtoint(address, INDEX)), offsets)
    return builder.inttoptr(addresses, ir.VectorType(ir.PointerType(), lanes.count))
