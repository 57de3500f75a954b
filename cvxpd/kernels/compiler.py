"""From a kernel's Python source to object code that stands alone. Only this module and `entry` import Numba."""

from functools import cache
from types import FunctionType, ModuleType
from typing import Any

import llvmlite.binding as llvm
import numba
import numpy as np
from numba import types
from numba.core import cgutils
from numba.extending import intrinsic

from cvxpd.kernels import helpers
from cvxpd.kernels.entry import INNER, entry_point
from cvxpd.kernels.kernel import Entrywise, Kernel
from cvxpd.kernels.linker import DGEMM, PYTHON_API, register_symbols, target_machine

#: Loops may reorder their sums and fuse their products, but must respect infinities and NaN. Formulas do neither.
LIBERTIES = {"reassoc", "contract"}
C_MATHEMATICS = {"exp", "expm1", "log", "log1p", "pow", "sqrt", "sinh", "cosh", "asinh"}

inlined = numba.njit(fastmath=False, **INNER)
_dgemm = types.ExternalFunction(DGEMM, types.void(*[types.intp] * 13))


@intrinsic
def _reference(context: Any, value: Any) -> Any:
    """The address of a copy on the stack, since Fortran takes everything by reference."""

    def generate(target_context: Any, builder: Any, _: Any, given: Any) -> Any:
        return builder.ptrtoint(cgutils.alloca_once_value(builder, given[0]), target_context.get_value_type(types.intp))

    return types.intp(value), generate


@inlined
def _subtract_product(
    c: Any, c_step: int, kept: float, a: Any, a_step: int, b: Any, b_step: int, m: int, n: int, k: int
) -> None:
    at = _reference
    plain, transposed = at(np.uint8(ord("N"))), at(np.uint8(ord("T")))
    sizes = at(np.int64(m)), at(np.int64(n)), at(np.int64(k))
    left, right = (a.ctypes.data, at(np.int64(a_step))), (b.ctypes.data, at(np.int64(b_step)))
    _dgemm(plain, transposed, *sizes, at(-1.0), *left, *right, at(kept), c.ctypes.data, at(np.int64(c_step)))


_itself = inlined(lambda value: value)
#: NumPy as a formula sees it when it is given single entries.
_ON_ENTRIES = ModuleType("numpy_on_entries")
vars(_ON_ENTRIES).update(
    {name: value for name, value in vars(np).items() if not name.startswith("__")},
    where=inlined(lambda condition, yes, no: yes if condition else no),
    any=_itself,
)
_COMPILED_VERSIONS = {helpers.largest: _itself, helpers.total: _itself, helpers.subtract_product: _subtract_product}


@cache
def _jitted(function: Any, formula: bool) -> Any:
    """The function for Numba, and with it every function that it names."""
    function = getattr(function, "__wrapped__", function)
    if function in _COMPILED_VERSIONS:
        return _COMPILED_VERSIONS[function]
    names = dict(function.__globals__)
    for name in function.__code__.co_names:
        if isinstance(getattr(value := names.get(name), "__wrapped__", value), FunctionType):
            names[name] = _jitted(value, formula)
        elif value is np and formula:
            names[name] = _ON_ENTRIES
    copy = FunctionType(function.__code__, names, function.__name__, function.__defaults__)
    return inlined(copy) if formula else numba.njit(fastmath=LIBERTIES, **INNER)(copy)


def object_code(kernel: Kernel, symbol: str) -> bytes:
    register_symbols()
    entry = entry_point(kernel, _jitted(kernel.function, isinstance(kernel, Entrywise)))
    compiled = numba.cfunc(types.int64(types.intp, types.intp), fastmath={"reassoc"}, error_model="numpy")(entry)
    module = llvm.parse_assembly(compiled.inspect_llvm())
    for part in (*module.functions, *module.global_variables):
        if part.name == compiled.native_name:
            part.name = symbol
        elif not part.is_declaration:
            part.linkage = "internal"
    machine = target_machine()
    builder = llvm.create_pass_builder(machine, llvm.create_pipeline_tuning_options(speed_level=1))
    builder.getModulePassManager().run(module, builder)
    called = {
        function.name
        for function in module.functions
        if function.is_declaration and not function.name.startswith("llvm.")
    }
    if foreign := called - {DGEMM, *PYTHON_API, *C_MATHEMATICS}:
        raise TypeError(f"{kernel.name} needs Numba's runtime, since it can raise or allocate: {sorted(foreign)}")
    return machine.emit_object(module)
