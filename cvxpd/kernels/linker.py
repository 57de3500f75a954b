"""Object code into this process, through llvmlite, which is Numba's own binding to LLVM and far quicker to import."""

import ctypes
import os
from collections.abc import Callable
from functools import cache
from threading import Lock
from typing import Any

Native = Callable[[tuple[Any, ...], type], int]

#: All that machine code may call, besides C's mathematics and its routines that copy memory.
PYTHON_API = (
    "PyTuple_Size",
    "PyTuple_GetItem",
    "PyFloat_AsDouble",
    "PyLong_AsLongLong",
    "PyErr_Occurred",
    "PyEval_SaveThread",
    "PyEval_RestoreThread",
)
DGEMM = "cvxpd_dgemm"

_SIGNATURE = ctypes.PYFUNCTYPE(ctypes.c_int64, ctypes.py_object, ctypes.py_object)
_LOCK = Lock()


@cache
def machine() -> tuple[str, str, str]:
    """The triple, the processor and its features."""
    import llvmlite.binding as llvm

    try:
        features = llvm.get_host_cpu_features().flatten()
    except RuntimeError:
        features = ""
    return llvm.get_process_triple(), llvm.get_host_cpu_name(), features


def target_machine() -> Any:
    import llvmlite.binding as llvm

    llvm.initialize_native_target()
    llvm.initialize_native_asmprinter()
    triple, processor, features = machine()
    return llvm.Target.from_triple(triple).create_target_machine(processor, features, opt=3, jit=True)


@cache
def _engine() -> Any:
    import llvmlite.binding as llvm

    if os.name != "posix":  # There C's mathematics is found only once Numba has pointed it out.
        import numba

        numba.njit(lambda: None)()
    llvm.check_jit_execution()
    return llvm.create_mcjit_compiler(llvm.parse_assembly(""), target_machine())


@cache
def register_symbols() -> None:
    import llvmlite.binding as llvm
    from scipy.linalg import cython_blas

    for name in PYTHON_API:
        llvm.add_symbol(name, ctypes.cast(getattr(ctypes.pythonapi, name), ctypes.c_void_p).value)
    capsule = cython_blas.__pyx_capi__["dgemm"]
    name_of = ctypes.PYFUNCTYPE(ctypes.c_char_p, ctypes.py_object)(("PyCapsule_GetName", ctypes.pythonapi))
    address_of = ctypes.PYFUNCTYPE(ctypes.c_void_p, ctypes.py_object, ctypes.c_char_p)
    llvm.add_symbol(DGEMM, address_of(("PyCapsule_GetPointer", ctypes.pythonapi))(capsule, name_of(capsule)))


def link(code: bytes, symbol: str) -> Native:
    import llvmlite.binding as llvm

    with _LOCK:
        register_symbols()
        engine = _engine()
        engine.add_object_file(llvm.ObjectFileRef.from_data(code))
        engine.finalize_object()
        return _SIGNATURE(engine.get_function_address(symbol))
