"""The processor that kernels are compiled for."""

import functools
import os
from pathlib import Path

import llvmlite.binding as llvm


@functools.cache
def processor() -> tuple[str, str]:
    """The CPU's name and features as LLVM spells them. Numba's variables for them are honoured."""
    name, features = os.environ.get("NUMBA_CPU_NAME"), os.environ.get("NUMBA_CPU_FEATURES")
    if features is None:
        try:
            features = "" if name == "generic" else llvm.get_host_cpu_features().flatten()
        except RuntimeError:
            features = ""
    return name or llvm.get_host_cpu_name(), features


def is_x86() -> bool:
    """Whether this is an x86-64 processor."""
    return llvm.get_process_triple().startswith("x86_64")


@functools.cache
def has_avx2() -> bool:
    """Whether vector registers hold at least 32 bytes, and multiply and add in one instruction."""
    return {"+avx2", "+fma"} <= set(processor()[1].split(","))


@functools.cache
def has_avx512() -> bool:
    """Whether vector registers hold 64 bytes."""
    return "+avx512f" in processor()[1].split(",")


@functools.cache
def second_cache_bytes() -> int:
    """The size of one core's second-level cache. Only Linux tells; elsewhere it is a common size."""
    try:
        return int(Path("/sys/devices/system/cpu/cpu0/cache/index2/size").read_text().strip().removesuffix("K")) << 10
    except (OSError, ValueError):
        return 1 << 20


def target_machine() -> llvm.TargetMachine:
    """A new code generator for this processor."""
    llvm.initialize_native_target()
    llvm.initialize_native_asmprinter()
    name, features = processor()
    target = llvm.Target.from_triple(llvm.get_process_triple())
    return target.create_target_machine(name, features, opt=3, reloc="static" if is_x86() else "default", jit=True)
