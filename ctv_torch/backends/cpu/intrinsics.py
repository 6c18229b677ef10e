"""The few machine operations that the sweeps need and Numba lacks. Addresses are plain integers."""

from collections.abc import Callable
from typing import Any

from llvmlite import ir
from numba import from_dtype, types
from numba.core import cgutils
from numba.extending import intrinsic

from ctv_torch.backends.cpu import records, routines

_BYTES = ir.IntType(8).as_pointer()


def _as_pointer(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
    return builder.inttoptr(arguments[0], context.get_value_type(signature.return_type))


def record_at(dtype: Any) -> Callable[[int], Any]:
    """A function with which a kernel reads the record of this NumPy dtype at an address."""

    @intrinsic
    def record(_: Any, address: Any) -> Any:
        return from_dtype(dtype)(types.int64), _as_pointer

    return record


job_at, plane_at, stage_at = map(record_at, (records.JOB, records.PLANE, records.STAGE))


@intrinsic
def values_at(_: Any, address: Any, like: Any) -> Any:
    """An array without bounds, of numbers that have the type of `like`."""
    return types.CPointer(like)(types.int64, like), _as_pointer


def _operation(result: Any, count: int) -> Callable[[Callable[..., Any]], Callable[..., Any]]:
    """Make `emit(builder, *integers)` callable from a kernel, with its integers in one tuple."""

    def wrap(emit: Callable[..., Any]) -> Callable[..., Any]:
        @intrinsic
        def operation(_: Any, integers: Any) -> Any:
            def lower(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
                return emit(builder, *cgutils.unpack_tuple(builder, arguments[0])) or context.get_dummy_value()

            return result(types.UniTuple(types.int64, count)), lower

        return operation

    return wrap


@_operation(types.int64, 1)
def claim(builder: Any, counter: Any) -> Any:
    """Add one to the integer at `counter`, atomically, and return what it was."""
    return builder.atomic_rmw("add", builder.inttoptr(counter, counter.type.as_pointer()), counter.type(1), "monotonic")


@_operation(types.void, 3)
def copy_bytes(builder: Any, target: Any, source: Any, size: Any) -> None:
    """Copy `size` bytes."""
    cgutils.raw_memcpy(builder, builder.inttoptr(target, _BYTES), builder.inttoptr(source, _BYTES), size, 1)


@_operation(types.void, 1 + len(records.ROW_POINTERS + records.ROW_COUNTS))
def call_row(builder: Any, function: Any, *arguments: Any) -> None:
    """Call the row function at the address `function`."""
    signature = ir.FunctionType(ir.VoidType(), [argument.type for argument in arguments])
    builder.call(builder.inttoptr(function, signature.as_pointer()), arguments)


swap_float_mode = _operation(types.int64, 1)(routines.swap_float_mode)
