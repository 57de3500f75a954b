"""Numba on demand: one source for each kernel, compiled only when the data is large enough to repay it."""

from collections.abc import Callable
from functools import cache, wraps
from typing import Any, TypeVar, cast

Kernel = TypeVar("Kernel", bound=Callable[..., Any])

#: The length from which a fused pass over vectors repays the half second that it takes to load Numba.
LONG = 60_000


@cache
def _compile(function: Callable[..., Any]) -> Callable[..., Any]:
    import numba  # Slow to import, and small models never need it.

    options = {"nogil": True, "error_model": "numpy"}
    try:
        return numba.njit(cache=True, **options)(function)
    except RuntimeError:  # There is no writable place for the cache.
        return numba.njit(**options)(function)


def compiled_above(size: int) -> Callable[[Kernel], Kernel]:
    """Run the function through Numba if its first argument has more than `size` entries, and as written if not."""

    def decorate(function: Kernel) -> Kernel:
        @wraps(function)
        def run(*arguments: Any) -> Any:
            return (_compile(function) if arguments[0].size > size else function)(*arguments)

        return cast(Kernel, run)

    return decorate
