"""How every kernel is compiled, and the processor features that Numba does not offer."""

import platform
from collections.abc import Callable
from typing import Any, TypeVar, cast

import numba
import numpy as np
from llvmlite import ir
from numba.core import cgutils, types
from numba.core.compiler_lock import global_compiler_lock
from numba.extending import intrinsic

from streamflow.kernels import turns

F = TypeVar("F", bound=Callable[..., Any])

define: Any = intrinsic  # its declared type does not describe calls from kernels

_X86 = platform.machine().lower() in ("x86_64", "amd64")
_FLUSH_TO_ZERO = 0x8040  # the FTZ and DAZ bits of MXCSR


def compiled(function: F, **options: Any) -> F:
    """Cached on the disk, unless there is nowhere to write."""
    jit: Any = numba.njit
    options["no_cfunc_wrapper"] = True  # no C code calls a kernel
    try:
        dispatcher = jit(cache=True, **options)(function)
    except RuntimeError:
        return cast(F, jit(**options)(function))
    if not numba.config.DISABLE_JIT:  # type: ignore[attr-defined]
        _take_turns(dispatcher, f"{function.__module__}.{function.__qualname__}")
    return cast(F, dispatcher)


def _take_turns(dispatcher: Any, name: str) -> None:
    """Have the kernel share its cache with other processes, as `turns` describes."""
    cache, compile_alone = dispatcher._cache, dispatcher.compile
    load, save, folder = cache.load_overload, cache.save_overload, cache.cache_path

    def compile_in_turn(signature: Any) -> Any:
        with global_compiler_lock, turns.turn(folder, name):
            return compile_alone(signature)

    def load_or_tell(*arguments: Any) -> Any:
        if (found := load(*arguments)) is None:
            for listener in tuple(turns.on_compiling):
                listener(folder)
        return found

    def save_whole(*arguments: Any) -> None:
        with turns.saving:
            save(*arguments)

    dispatcher.compile, cache.load_overload, cache.save_overload = compile_in_turn, load_or_tell, save_whole


def kernel(function: F) -> F:
    """Compile with strict arithmetic, so a result is the same to the bit wherever a block is cut."""
    return compiled(function, nogil=True, error_model="numpy")


def borrowing_kernel(function: F) -> F:
    """A `kernel` that neither makes nor returns an array. It counts no references, which takes atomic instructions."""
    return compiled(function, nogil=True, error_model="numpy", _nrt=False)


def reordering_kernel(function: F) -> F:
    """Compile with sums free to be reordered, which lets them vectorise. Not for loops over a block's frames."""
    flags = {"contract", "reassoc", "nsz"}
    return compiled(function, nogil=True, error_model="numpy", fastmath=flags)


def _mxcsr(builder: Any, name: str, slot: Any) -> None:
    pointer = ir.IntType(8).as_pointer()
    function = cgutils.get_or_insert_function(builder.module, ir.FunctionType(ir.VoidType(), [pointer]), name)
    builder.call(function, [builder.bitcast(slot, pointer)])


def _fma(_: Any, a: Any, b: Any, c: Any) -> Any:
    def generate(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
        kind = ir.FunctionType(ir.DoubleType(), [ir.DoubleType()] * 3)
        return builder.call(cgutils.get_or_insert_function(builder.module, kind, "llvm.fmuladd.f64"), arguments)

    return types.float64(types.float64, types.float64, types.float64), generate


def _flush_subnormals(_: Any) -> Any:
    def generate(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
        word = ir.IntType(32)
        if not _X86:
            return word(0)
        slot = cgutils.alloca_once(builder, word)
        slot.align = 64  # which aligns the frame: vectors spilled across cache lines can halve a kernel's speed
        _mxcsr(builder, "llvm.x86.sse.stmxcsr", slot)
        before = builder.load(slot)
        builder.store(builder.or_(before, word(_FLUSH_TO_ZERO)), slot)
        _mxcsr(builder, "llvm.x86.sse.ldmxcsr", slot)
        return before

    return types.uint32(), generate


def _restore_subnormals(_: Any, mode: Any) -> Any:
    def generate(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
        if _X86:
            _mxcsr(builder, "llvm.x86.sse.ldmxcsr", cgutils.alloca_once_value(builder, arguments[0]))
        return context.get_dummy_value()

    return types.none(types.uint32), generate


# For use inside kernels only.
fma: Callable[[float, float, float], float] = define(_fma)
"""a * b + c, in one instruction where the processor has it."""
flush_subnormals: Callable[[], int] = define(_flush_subnormals)
"""Treat subnormals as zero on x86, where they are slow. Returns the mode to hand to `restore_subnormals`."""
restore_subnormals: Callable[[int], None] = define(_restore_subnormals)
index = cast(Callable[[int], int], np.intp)
"""An integer constant as an argument. A plain one is a type of its own, for which the callee is compiled once more."""
