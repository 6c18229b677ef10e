"""Compile kernels and row functions to object code that stands alone, so that loading it needs no compiler."""

import importlib
from collections.abc import Callable
from typing import Any

import llvmlite.binding as llvm
from llvmlite import ir

from ctv_torch.backends.cpu.cells import Row
from ctv_torch.backends.cpu.host import target_machine
from ctv_torch.backends.cpu.planar import Planar
from ctv_torch.backends.cpu.routines import Routine
from ctv_torch.backends.cpu.variant import PlanarVariant, Variant

#: The modules of the row functions that go by their bare names, unless that is `rows`.
_ROW_MODULES = dict.fromkeys(("load", "store"), "transfer_rows") | dict.fromkeys(
    ("reverse", "iterate_linearised", "finish_linearised"), "adjoint_rows"
)


def row_module(symbol: str, name: str, variant: Variant, adjoint: bool, *options: object) -> llvm.ModuleRef:
    """The row function `name` for `variant`, as an optimised module that defines `symbol`."""
    module = ir.Module()
    _named(name, _ROW_MODULES.get(name, "rows"))(row := Row(module, symbol, variant, adjoint), *options)
    row.builder.ret_void()
    return _optimised(llvm.parse_assembly(str(module)))


def planar_module(symbol: str, name: str, variant: PlanarVariant) -> llvm.ModuleRef:
    """The same for a planar kernel."""
    module = ir.Module()
    Planar(module, symbol, variant).for_each_vector(_named(name, "planar_kernels"))
    return _optimised(llvm.parse_assembly(str(module)))


def routine_module(
    symbol: str, name: str, arguments: int, itemsize: int, lanes: int, *options: object
) -> llvm.ModuleRef:
    """The same for the function that `name` writes into a `Routine`."""
    module = ir.Module()
    _named(name, "chunk_stages")(routine := Routine(module, symbol, arguments, itemsize, lanes), *options)
    routine.builder.ret_void()
    return _optimised(llvm.parse_assembly(str(module)))


def kernel_module(symbol: str, name: str) -> llvm.ModuleRef:
    """The Numba kernel `name`, as an optimised module that defines `symbol` and needs nothing of Numba's."""
    import numba

    from ctv_torch.backends.cpu import sweeps

    compiled = numba.cfunc("void(int64)", **sweeps.OPTIONS)(_named(name, "sweeps"))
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


def _named(name: str, default_module: str) -> Callable[..., Any]:
    """The function "module.function" of this folder, or "function" of the default module."""
    module, _, function = name.rpartition(".")
    return getattr(importlib.import_module(f"{__package__}.{module or default_module}"), function)


def _optimised(module: llvm.ModuleRef) -> llvm.ModuleRef:
    machine = target_machine()
    module.triple, module.data_layout = machine.triple, str(machine.target_data)
    module.verify()
    tuning = llvm.create_pipeline_tuning_options(speed_level=2)
    tuning.loop_unrolling = tuning.loop_vectorization = tuning.slp_vectorization = False
    builder = llvm.create_pass_builder(machine, tuning)
    builder.getModulePassManager().run(module, builder)
    return module
