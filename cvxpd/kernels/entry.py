"""The way from Python into a kernel, itself compiled: it checks the arguments, unwraps them and runs the loop.

Objects travel as their addresses. Arrays are read as NumPy's C macros read them, by a layout that its ABI fixes.
"""

from typing import Any

import numba
import numpy as np
from numba import carray, types
from numba.extending import intrinsic

from cvxpd.kernels.kernel import Entrywise, Kernel
from cvxpd.kernels.types import ELEMENTS, MISFIT, Largest, Total

#: For functions that only other compiled code calls.
INNER = {"error_model": "numpy", "no_cpython_wrapper": True, "no_cfunc_wrapper": True, "forceinline": True}

HEADER, WORD = object.__basicsize__, np.dtype(np.intp).itemsize
#: Where a PyArrayObject keeps each of these, and where its dtype keeps its byte order and its number.
TYPE, DATA, DIMENSIONS, SHAPE, DTYPE, FLAGS = (HEADER + WORD * words for words in (-1, 0, 1, 2, 5, 6))
BYTE_ORDER, NUMBER = HEADER + WORD + 2, HEADER + WORD + 4
CONTIGUOUS_AND_ALIGNED = 0x101
#: What an argument must be, in three bits: an array with one of these elements, any number, or either.
ARRAYS = (np.float64, *ELEMENTS.values())
NUMBERS = np.array([np.dtype(element).num for element in ARRAYS])
SCALAR, EITHER = len(ARRAYS), len(ARRAYS) + 1
#: Other threads may run while a kernel works on more entries than this.
SHARED_FROM = 2000

_int = types.intp
count = types.ExternalFunction("PyTuple_Size", _int(_int))
item = types.ExternalFunction("PyTuple_GetItem", _int(_int, _int))
as_float = types.ExternalFunction("PyFloat_AsDouble", types.float64(_int))
as_int = types.ExternalFunction("PyLong_AsLongLong", types.int64(_int))
failed = types.ExternalFunction("PyErr_Occurred", _int())
release = types.ExternalFunction("PyEval_SaveThread", _int())
acquire = types.ExternalFunction("PyEval_RestoreThread", types.void(_int))


@intrinsic
def pointer(_: Any, address: Any) -> Any:
    def generate(context: Any, builder: Any, _: Any, given: Any) -> Any:
        return builder.inttoptr(given[0], context.get_value_type(types.voidptr))

    return types.voidptr(_int), generate


@numba.njit(**INNER)
def read(address: int, element: Any) -> Any:
    return carray(pointer(address), 1, element)[0]


@numba.njit(**INNER)
def shape_of(array: int) -> tuple[int, int]:
    """Rows and columns. A vector has -1 rows."""
    shape = carray(pointer(read(array + SHAPE, np.intp)), 2, np.intp)
    return (-1, shape[0]) if read(array + DIMENSIONS, np.intc) == 1 else (shape[0], shape[1])


@numba.njit(**INNER)
def flat(array: int, element: Any) -> Any:
    rows, columns = shape_of(array)
    return carray(pointer(read(array + DATA, np.intp)), abs(rows) * columns, element)


@numba.njit(types.boolean(_int, _int, types.int64, _int, _int), **INNER | {"forceinline": False})
def fit(arguments: int, ndarray: int, wanted: int, length: int, alike: int) -> bool:
    """Whether the arrays are contiguous vectors as `wanted`. The first few may be matrices, and must be `alike`."""
    if count(arguments) != length:
        return False
    for k in range(length):
        argument, kind = item(arguments, k), wanted >> 3 * k & 7
        is_array = read(argument + TYPE, np.intp) == ndarray
        if kind == SCALAR or (kind == EITHER and not is_array):
            if is_array:
                return False
            continue
        if not is_array or not 1 <= read(argument + DIMENSIONS, np.intc) <= 1 + (k < alike):
            return False
        dtype = read(argument + DTYPE, np.intp)
        if (
            read(dtype + NUMBER, np.intc) != NUMBERS[0 if kind == EITHER else kind]
            or read(dtype + BYTE_ORDER, np.uint8) in (ord("<"), ord(">"))
            or read(argument + FLAGS, np.intc) & CONTIGUOUS_AND_ALIGNED != CONTIGUOUS_AND_ALIGNED
            or (k < alike and shape_of(argument) != shape_of(item(arguments, 0)))
        ):
            return False
    return True


@numba.njit(**INNER)
def either(argument: int, ndarray: int, other: Any) -> tuple[bool, Any, float]:
    """Whether it is an array, and it as an array and as a number, with a placeholder for what it is not."""
    return (
        (True, flat(argument, np.float64), 0.0)
        if read(argument + TYPE, np.intp) == ndarray
        else (False, other, as_float(argument))
    )


@numba.njit(**INNER)
def bits(value: float) -> np.int64:
    """In the order of the absolute values, with NaN last. Integers have a maximum that vectorises."""
    return np.float64(abs(value)).view(np.int64)


def entry_point(kernel: Kernel, body: Any) -> Any:
    """A function of the tuple of arguments and of NumPy's array type, which calls the compiled `body`.

    For a formula, the tuple goes on with an array for each result, and one for all the results that are numbers.
    """
    parameters, results = list(kernel.parameters.values()), kernel.results if isinstance(kernel, Entrywise) else ()
    arrays = [kind for kind in results if kind not in (Total, Largest)]
    kinds = [*parameters, *arrays] + [np.ndarray] * (len(arrays) < len(results))
    if len(kinds) > 21:
        raise TypeError(f"{kernel.name} has too many arguments and results")
    wanted, alike = sum(_code(kind) << 3 * k for k, kind in enumerate(kinds)), len(parameters + arrays) * bool(results)
    lines = [
        f"if not fit(arguments, ndarray, {wanted}, {len(kinds)}, {alike}): return {MISFIT}",
        *(_unwrapping(k, kind) for k, kind in enumerate(kinds)),
        f"if failed(): return {MISFIT}",
        f"state = release() if a0.size > {SHARED_FROM} else 0",
        *(_one_pass(parameters, results, len(kinds) - 1) if results else _call(kernel)),
        "if state: acquire(state)",
        "return result",
    ]
    namespace = globals() | {"body": body}
    exec("\n    ".join(["def entry(arguments, ndarray):", *lines]), namespace)
    return namespace["entry"]


def _code(kind: Any) -> int:
    if kind in (int, float):
        return SCALAR
    return EITHER if float in getattr(kind, "__args__", ()) else ARRAYS.index(ELEMENTS.get(kind, np.float64))


def _unwrapping(k: int, kind: Any) -> str:
    argument, code = f"item(arguments, {k})", _code(kind)
    if code == SCALAR:
        return f"a{k} = as_{kind.__name__}({argument})"
    if code == EITHER:
        return f"whole{k}, a{k}, same{k} = either({argument}, ndarray, a0)"
    return f"a{k} = flat({argument}, np.{ARRAYS[code].__name__.replace('bool', 'bool_')})"


def _call(kernel: Kernel) -> list[str]:
    call = f"body({', '.join(f'a{k}' for k in range(len(kernel.parameters)))})"
    return [call, "result = 0"] if kernel.function.__annotations__["return"] is None else [f"result = {call}"]


def _one_pass(parameters: list[Any], results: tuple[Any, ...], last: int) -> list[str]:
    entries = (
        {SCALAR: f"a{k}", EITHER: f"(a{k}[i] if whole{k} else same{k})"}.get(_code(kind), f"a{k}[i]")
        for k, kind in enumerate(parameters)
    )
    before, after = ["result = 0"], list[str]()
    each = [f"{', '.join(f'r{j}' for j in range(len(results)))} = body({', '.join(entries)})"]
    for j, kind in enumerate(results):
        if kind == Total:
            before.append(f"s{j} = 0.0")
            each.append(f"s{j} += r{j}")
            after.append(f"a{last}[{len(after)}] = s{j}")
        elif kind == Largest:
            before.append(f"s{j} = 0")
            each.append(f"s{j} = max(s{j}, bits(r{j}))")
            after.append(f"a{last}[{len(after)}] = np.int64(s{j}).view(np.float64)")
        else:
            each.append(f"a{len(parameters) + j}[i] = r{j}")
    return [*before, "for i in range(a0.size):", *(f"    {line}" for line in each), *after]
