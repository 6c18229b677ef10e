"""The exponential and the logarithm of float32 vectors, for which LLVM would call a library on each lane."""

import math
from collections.abc import Sequence

from llvmlite import ir

from ctv_torch.backends.cpu.lanes import INT32, Lanes
from ctv_torch.pixelwise.values import Value

_MANTISSA_BITS = 23
#: Adding this rounds a float to an integer, which the sum has in its lowest bits.
_ROUNDER = 1.5 * 2**_MANTISSA_BITS


def exp(x: Value) -> Value:
    """For x up to 80. Below −80 it is that of −80."""
    lanes, integers = _types(x)
    builder, x = lanes.builder, x.at_least(-80)
    rounded = x * math.log2(math.e) + _ROUNDER
    series = _polynomial(x - (rounded - _ROUNDER) * math.log(2), [1 / math.factorial(k) for k in range(7)])
    exponent = builder.shl(builder.bitcast(rounded.raw, integers), integers([_MANTISSA_BITS] * lanes.count))
    return lanes.value(builder.bitcast(builder.add(builder.bitcast(series.raw, integers), exponent), lanes.vector))


def log(x: Value) -> Value:
    """For a positive, normal x."""
    lanes, integers = _types(x)
    builder, shift = lanes.builder, integers([_MANTISSA_BITS] * lanes.count)
    bits, least = (builder.bitcast(raw, integers) for raw in (x.raw, lanes.literal(math.sqrt(0.5))))
    exponent = builder.ashr(builder.sub(bits, least), shift)
    mantissa = lanes.value(builder.bitcast(builder.sub(bits, builder.shl(exponent, shift)), lanes.vector))
    # The mantissa is between √½ and √2, and its logarithm is twice the inverse hyperbolic tangent of this.
    ratio = lanes.value(lanes.arithmetic("/", (mantissa - 1).raw, (mantissa + 1).raw))
    series = ratio * _polynomial(ratio * ratio, [2 / k for k in (1, 3, 5, 7)])
    return series + lanes.value(builder.sitofp(exponent, lanes.vector)) * math.log(2)


def _types(x: Value) -> tuple[Lanes, ir.VectorType]:
    assert isinstance(x.target, Lanes)
    return x.target, ir.VectorType(INT32, x.target.count)


def _polynomial(x: Value, coefficients: Sequence[float]) -> Value:
    total = x.target.constant(coefficients[-1])
    for coefficient in reversed(coefficients[:-1]):
        total = total * x + coefficient
    return total
