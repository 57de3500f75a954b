"""Numba on demand: one source for each kernel, compiled only when the data is large enough to repay it."""

import pickle
from collections.abc import Callable
from contextlib import suppress
from functools import cache, wraps
from hashlib import sha256
from typing import Any, TypeVar, cast

Kernel = TypeVar("Kernel", bound=Callable[..., Any])

#: The length from which a fused pass over vectors repays the half second that it takes to load Numba.
LONG = 60_000


class _SealedFiles:
    """Numba's cache files, with a seal on each entry. Damaged machine code would crash the process as it loads."""

    def __init__(self, files: Any) -> None:
        self._files, self._stamp, self.flush = files, files._source_stamp, files.flush  # Private.

    def save(self, key: Any, code: Any) -> None:
        from numba.core.serialize import dumps

        content = dumps((self._stamp, key, code))
        self._files.save(("sealed", key), (sha256(content).digest(), content))

    def load(self, key: Any) -> Any:
        seal, content = self._files.load(("sealed", key)) or (None, b"")
        if seal != sha256(content).digest():
            return None
        stamp, saved_key, code = pickle.loads(content)
        # After a write that failed, the index may lead to an older file.
        return code if (stamp, saved_key) == (self._stamp, key) else None


def _forgiving(action: Callable[..., Any], clear: Callable[[], None]) -> Callable[..., Any]:
    """A failure counts as a miss, and clears the kernel's index so that the next write starts afresh."""

    def attempt(*arguments: Any) -> Any:
        try:
            return action(*arguments)
        except Exception:  # Unpickling garbage can raise anything.
            with suppress(OSError):
                clear()
            return None

    return attempt


@cache
def _compile(function: Callable[..., Any]) -> Callable[..., Any]:
    """Only the cache's own reads and writes are forgiven. Errors in compiling or running a kernel are raised."""
    import numba  # Slow to import, and small models never need it.

    options = {"nogil": True, "error_model": "numpy"}
    try:
        kernel = numba.njit(cache=True, **options)(function)
        disk = kernel._cache  # Private, as is the rest of this block.
        disk._cache_file = _SealedFiles(disk._cache_file)
        disk.load_overload = _forgiving(disk.load_overload, disk.flush)
        disk.save_overload = _forgiving(disk.save_overload, disk.flush)
    except (RuntimeError, OSError, AttributeError):  # There is no writable place, or Numba's cache has changed.
        return numba.njit(**options)(function)
    return kernel


def compiled_above(size: int) -> Callable[[Kernel], Kernel]:
    """Run the function through Numba if its first argument has more than `size` entries, and as written if not."""

    def decorate(function: Kernel) -> Kernel:
        @wraps(function)
        def run(*arguments: Any) -> Any:
            return (_compile(function) if arguments[0].size > size else function)(*arguments)

        return cast(Kernel, run)

    return decorate
