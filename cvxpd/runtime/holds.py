"""Context managers that change a setting of the whole process, and put it back whatever happens.

They are compiled for safety. Compiled code that calls no Python runs no signal handler and keeps the interpreter lock,
so neither Ctrl-C, another thread nor a fork can come between a change and its record, and no other lock is needed.
"""

import gc
import os
import re
import threading
import warnings
from typing import Any

import cython
import numpy as np
import scipy.linalg  # noqa: F401  It loads OpenBLAS, as `make_forks_wait_for` needs.
from cython.cimports.cvxpd.runtime.holds import GetThreads, SetThreads, make_forks_wait_for

_solves = cython.declare(cython.int, 0)
_long_calls = cython.declare(cython.int, 0)
#: The system's id of the thread of each solve and each long call.
_threads = cython.declare(list, [])
#: The pools that are held to one thread now.
_held_pools = cython.declare(tuple, ())
_collector_paused = cython.declare(cython.bint, False)
#: How many forks lie between the first process and this one.
_forks = cython.declare(cython.int, 0)


class ThreadPool:
    """The threads of one BLAS library, by the addresses of the C functions that get and set their number."""

    def __init__(self, get_address: cython.size_t, set_address: cython.size_t) -> None:
        self.get, self.set = cython.cast(GetThreads, get_address), cython.cast(SetThreads, set_address)
        self.usual = 1


class BlasHold:
    """Counts a solve or a long call. The pools have one thread while some solve runs and none is in a long call."""

    def __init__(self, pools: tuple[ThreadPool, ...], solves: cython.int, long_calls: cython.int) -> None:
        self.pools, self.solves, self.long_calls = pools, solves, long_calls

    def __enter__(self) -> None:
        self.thread, self.forks = threading.get_native_id(), _forks
        _threads.append(self.thread)
        _count(self.pools, self.solves, self.long_calls)

    def __exit__(self, *_: object) -> None:
        if self.forks == _forks:
            _count(self.pools, -self.solves, -self.long_calls)
            _threads.remove(self.thread)


@cython.cfunc
def _count(pools: tuple, solves: cython.int, long_calls: cython.int) -> None:
    global _solves, _long_calls, _held_pools
    pool: ThreadPool
    _solves, _long_calls = _solves + solves, _long_calls + long_calls
    if _long_calls or not _solves:
        for pool in _held_pools:
            if pool.usual > 1 and pool.get() == 1:  # Any other number has been set by the program since.
                pool.set(pool.usual)
        _held_pools = ()
    elif not _held_pools:
        _held_pools = pools
        for pool in pools:
            pool.usual = pool.get()
            if pool.usual > 1:
                pool.set(1)


class no_collections:
    """Pauses the cyclic garbage collector.

    Compiling makes thousands of small objects and next to no cycles. Each collection that they set off finds nothing,
    and a full one goes through everything that the process holds. Only a caller that found the collector on turns it on
    again, so uses may nest, or overlap in threads.
    """

    def __enter__(self) -> None:
        global _collector_paused
        self.pausing = gc.isenabled()
        if self.pausing:
            _collector_paused = True
            gc.disable()

    def __exit__(self, *_: object) -> None:
        global _collector_paused
        if self.pausing:
            _collector_paused = False
            gc.enable()


def keeping_error_state() -> np.errstate:
    """Goes around NumPy's own `errstate`, which is written in Python and keeps its change if Ctrl-C lands in it."""
    return np.errstate()


_NOTHING = re.compile("(?!)")


class _ThreadPattern(threading.local):
    """Stands for the pattern in a warning filter. It matches nothing, except in a thread that has set `match`."""

    pattern, match = _NOTHING.pattern, _NOTHING.match

    def __reduce__(self) -> Any:
        """Some libraries send the filters to their worker processes."""
        return re.compile, (self.pattern,)


class ignoring_warnings:
    """Hides this thread's warnings whose text starts with a match of the pattern, or all of them.

    `warnings.catch_warnings` would hide those of every thread. It also puts back the whole list of filters that it
    found, so that of two uses that overlap, the later one leaves the filter of the earlier one in place for good.
    """

    def __init__(self, pattern: str = "") -> None:
        self.match = re.compile(pattern).match
        self.matcher: Any = _ThreadPattern()
        self.entry = ("ignore", self.matcher, Warning, None, 0)

    def __enter__(self) -> None:
        self.matcher.match = self.match
        self.filters = cython.cast(list, warnings.filters)
        self.filters.insert(0, self.entry)

    def __exit__(self, *_: object) -> None:
        del self.matcher.match
        _discard(self.entry, self.filters)
        _discard(self.entry, warnings.filters)  # Another thread's `catch_warnings` may have made this copy.


@cython.cfunc
def _discard(entry: object, filters: Any) -> None:
    if entry in filters:
        filters.remove(entry)


def _release_in_child() -> None:
    """The threads that would end the holds do not exist in a forked child."""
    global _forks, _collector_paused
    _forks += 1
    _threads.clear()
    _count((), -_solves, -_long_calls)
    if _collector_paused:
        _collector_paused = False
        gc.enable()
    for entry in list(warnings.filters):
        if isinstance(entry[1], _ThreadPattern):
            _discard(entry, warnings.filters)


make_forks_wait_for(_threads)
if hasattr(os, "register_at_fork"):
    os.register_at_fork(after_in_child=_release_in_child)
