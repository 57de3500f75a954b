"""When BLAS may use threads.

A solve makes thousands of short BLAS calls. Threads gain little on those, and on a busy machine they lose a factor of
ten or more waiting for each other. So a solve runs BLAS on one thread, except in calls that take milliseconds.
"""

from collections.abc import Iterator
from contextlib import AbstractContextManager, contextmanager, nullcontext
from threading import Lock
from typing import Any

#: Threads pay if they can work for this many nanoseconds between the times that they must wait for each other.
LONG_CALL = 5e6


class _Pools:
    """Holds OpenBLAS to one thread while some solve is running and none is in a long call.

    The setting belongs to the process, so solves in several threads share it, and the last to end restores it.
    """

    def __init__(self) -> None:
        self._lock, self._solves, self._long_calls = Lock(), 0, 0
        self._libraries: list[Any] | None = None
        self._usual: list[int] = []

    @contextmanager
    def counting(self, solves: int, long_calls: int) -> Iterator[None]:
        self._count(solves, long_calls)
        try:
            yield
        finally:
            self._count(-solves, -long_calls)

    def _count(self, solves: int, long_calls: int) -> None:
        with self._lock:
            if self._libraries is None:
                from threadpoolctl import ThreadpoolController

                self._libraries = ThreadpoolController().select(internal_api="openblas").lib_controllers
            was_held = self._solves and not self._long_calls
            self._solves, self._long_calls = self._solves + solves, self._long_calls + long_calls
            held = self._solves and not self._long_calls
            if held and not was_held:
                self._usual = [library.get_num_threads() for library in self._libraries]
            if bool(held) != bool(was_held):
                for library, usual in zip(self._libraries, self._usual):
                    if usual > 1:
                        library.set_num_threads(1 if held else usual)


_POOLS = _Pools()


def one_thread() -> AbstractContextManager[None]:
    return _POOLS.counting(1, 0)


def threads_for(cost: float) -> AbstractContextManager[None]:
    """Inside `one_thread`, give the threads back for work that comes in pieces of this cost, if that is long."""
    return _POOLS.counting(0, 1) if cost > LONG_CALL else nullcontext()
