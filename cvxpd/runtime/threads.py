"""When BLAS may use threads.

A solve makes thousands of short BLAS calls. Threads gain little on those, and on a busy machine they lose a factor of
ten or more waiting for each other. So a solve runs BLAS on one thread, except in calls that take milliseconds.
The setting belongs to the process, so solves in several threads share it, and the last to end restores it.
"""

import ctypes
from contextlib import AbstractContextManager, nullcontext, suppress
from functools import cache
from importlib import import_module
from itertools import product

from cvxpd.runtime.holds import BlasHold, ThreadPool

#: Threads pay if they can work for this many nanoseconds between the times that they must wait for each other.
LONG_CALL = 5e6
#: The extensions through which NumPy and SciPy call BLAS. Their wheels have a library each.
BLAS_CALLERS = "numpy.linalg._umath_linalg", "scipy.linalg.cython_blas"
#: What `openblas_get_parallel` returns if the library has its own threads. OpenMP's are not ours to limit.
OWN_THREADS = 1


def one_thread() -> AbstractContextManager[None]:
    return BlasHold(_pools(), 1, 0)


def threads_for(cost: float) -> AbstractContextManager[None]:
    """Inside `one_thread`, give the threads back for work that comes in pieces of this cost, if that is long."""
    return BlasHold(_pools(), 0, 1) if cost > LONG_CALL else nullcontext()


@cache
def _pools() -> tuple[ThreadPool, ...]:
    """Outside Windows an extension's symbols include its libraries'. That spares threadpoolctl's search of several ms.

    threadpoolctl does not set the numbers, since it takes a lock, and lets only one thread at a time change them.
    """
    pools = _pools_in([import_module(name).__file__ for name in BLAS_CALLERS])
    if not pools:
        from threadpoolctl import ThreadpoolController

        libraries = ThreadpoolController().select(internal_api="openblas").lib_controllers
        pools = _pools_in([library.filepath for library in libraries])
    return pools


def _pools_in(paths: list[str | None]) -> tuple[ThreadPool, ...]:
    pools = []
    for path, prefix, suffix in product(paths, ("scipy_", ""), ("64_", "", "_64")):
        with suppress(OSError, AttributeError):
            library, name = ctypes.PyDLL(path), f"{prefix}openblas_{{}}{suffix}"
            if library[name.format("get_parallel")]() == OWN_THREADS:
                functions = library[name.format("get_num_threads")], library[name.format("set_num_threads")]
                pools.append(ThreadPool(*(ctypes.cast(function, ctypes.c_void_p).value for function in functions)))
    return tuple(pools)
