"""Compile kernels and row functions to object code that stands alone, so that loading it needs no compiler."""

from collections.abc import Callable

import llvmlite.binding as llvm
from llvmlite import ir

from ctv_torch.backends.cpu import adjoint_rows, rows, transfer_rows
from ctv_torch.backends.cpu.cells import Row
from ctv_torch.backends.cpu.host import target_machine
from ctv_torch.backends.cpu.variant import Variant

_ROWS: dict[str, Callable[..., None]] = {
    "load": transfer_rows.load,
    "store": transfer_rows.store,
    "iterate": rows.iterate,
    "iterate_prox": rows.iterate_prox,
    "measure_gap": rows.measure_gap,
    "reverse": adjoint_rows.reverse,
    "iterate_linearised": adjoint_rows.iterate_linearised,
    "finish_linearised": adjoint_rows.finish_linearised,
}


def row_module(symbol: str, name: str, variant: Variant, adjoint: bool, *options: object) -> llvm.ModuleRef:
    """The row function `name` for `variant`, as an optimised module that defines `symbol`."""
    module = ir.Module()
    _ROWS[name](Row(module, symbol, variant, adjoint), *options)
    return _optimised(llvm.parse_assembly(str(module)))


def kernel_module(symbol: str, name: str) -> llvm.ModuleRef:
    """The Numba kernel `name`, as an optimised module that defines `symbol` and needs nothing of Numba's."""
    import numba

    from ctv_torch.backends.cpu import sweeps

    compiled = numba.cfunc("void(int64)", **sweeps.OPTIONS)(getattr(sweeps, name))
    module = llvm.parse_assembly(compiled.inspect_llvm())
    for value in (*module.functions, *module.global_variables):
        if value.name == compiled.native_name:
            value.name = symbol
        elif not value.is_declaration:
            value.linkage = "internal"
    module = _optimised(module)
    foreign = [f.name for f in module.functions if f.is_declaration and not f.name.startswith("llvm.")]
    if foreign:
        raise RuntimeError(f"The kernel {name!r} needs {foreign} under Numba {numba.__version__}.")
    return module


def object_code(module: llvm.ModuleRef) -> bytes:
    """The machine code of `module`, as an object file."""
    return target_machine().emit_object(module)


def _optimised(module: llvm.ModuleRef) -> llvm.ModuleRef:
    machine = target_machine()
    module.triple, module.data_layout = machine.triple, str(machine.target_data)
    module.verify()
    tuning = llvm.create_pipeline_tuning_options(speed_level=2)
    tuning.loop_unrolling = tuning.loop_vectorization = tuning.slp_vectorization = False
    builder = llvm.create_pass_builder(machine, tuning)
    builder.getModulePassManager().run(module, builder)
    return module
