"""Many steps of `taut_string`'s scan at once, on SIMD vectors. Numba can't vectorise a running sum."""

from typing import Any

from llvmlite import ir
from numba import types
from numba.core import cgutils
from numba.extending import intrinsic

from ctv_torch.backends.cpu.lanes import INDEX, Lanes
from ctv_torch.pixelwise.values import Value

BLOCK = 16


@intrinsic
def block_slopes(_: Any, data: Any, weights: Any, places: Any, numbers: Any) -> Any:
    """The range of slopes that pass the `BLOCK` samples from k on.

    `places` is k and the weights' stride, which is 0 or 1. `numbers` is the scan's base, total, count and flux, and the
    inverse spacing. The result is the new total, the least half-width, the lowest and the highest slope, and the last
    sample in the block that sets each of those two.
    """

    def emit(context: Any, builder: ir.IRBuilder, signature: Any, arguments: Any) -> Any:
        lanes, (k, stride) = Lanes(builder, 8, BLOCK), cgutils.unpack_tuple(builder, arguments[2])
        base, total, count, flux, inverse_spacing = map(lanes.number, cgutils.unpack_tuple(builder, arguments[3]))
        narrow = ir.VectorType(context.get_value_type(data.dtype), BLOCK)

        def load(pointer: ir.Value) -> Value:
            address = builder.bitcast(builder.gep(pointer, [k]), narrow.as_pointer())
            return lanes.value(builder.fpext(builder.load(address, align=1), lanes.vector))

        def extreme(name: str, value: Value) -> ir.Value:
            return lanes.call(
                f"llvm.vector.reduce.{name}.{lanes.suffix}", lanes.scalar, value.raw, flags=("nnan", "nsz")
            )

        def last_at(value: Value, number: ir.Value) -> ir.Value:
            bits = builder.bitcast(builder.fcmp_ordered("==", value.raw, lanes.spread(number)), ir.IntType(BLOCK))
            zeros = builder.zext(builder.ctlz(bits, cgutils.false_bit), INDEX)
            return builder.sub(builder.add(k, INDEX(BLOCK - 1)), zeros)

        sums, weight = load(arguments[0]) - base, cgutils.alloca_once(builder, lanes.vector)
        for shift in (1, 2, 4, 8):
            sums = sums + lanes.value(lanes.window(lanes.literal(-0.0), sums.raw, BLOCK - shift))
        with builder.if_else(builder.icmp_signed("==", stride, INDEX(0))) as (constant, varying):
            with constant:
                builder.store(lanes.spread(builder.fpext(builder.load(arguments[1]), lanes.scalar)), weight)
            with varying:
                builder.store(load(arguments[1]).raw, weight)
        totals, widths = total + sums, lanes.value(builder.load(weight)) * inverse_spacing
        inverses = (count + lanes.value(lanes.vector([float(n) for n in range(1, BLOCK + 1)]))).inverse()
        floors, ceilings = (totals - (widths + flux)) * inverses, (totals + (widths - flux)) * inverses
        low, high = extreme("fmax", floors), extreme("fmin", ceilings)
        results = [builder.extract_element(totals.raw, INDEX(BLOCK - 1)), extreme("fmin", widths), low, high]
        return context.make_tuple(
            builder, signature.return_type, [*results, last_at(floors, low), last_at(ceilings, high)]
        )

    return types.Tuple([types.float64] * 4 + [types.int64] * 2)(data, weights, places, numbers), emit
