"""Long loops on several cores. Threads are started for each call, so that none is left over to upset a fork."""

import os
from collections.abc import Callable
from itertools import pairwise
from threading import Thread
from typing import TypeVar

Result = TypeVar("Result")

#: A thread repays its start from so many entries on. They all wait for memory, so that many would gain nothing.
LEAST_SHARE, MOST_THREADS = 250_000, 4
LIMITS = ("OMP_NUM_THREADS", "OPENBLAS_NUM_THREADS")


def threads_for_entries(entries: int) -> int:
    if entries < 2 * LEAST_SHARE:
        return 1
    cores = len(os.sched_getaffinity(0)) if hasattr(os, "sched_getaffinity") else os.cpu_count() or 1
    limits = [int(setting) for setting in (os.environ.get(name, "") for name in LIMITS) if setting.isdecimal()]
    return max(min(entries // LEAST_SHARE, MOST_THREADS, cores, *limits), 1)


def in_parts(work: Callable[[int, int], Result], length: int, entries: int) -> list[Result]:
    """`work(start, stop)` for ranges that make up the length, each in a thread if the `entries` in all are many.

    Ctrl-C can end this call before its threads, so `work` must keep alive whatever it uses.
    """
    if (count := threads_for_entries(entries)) == 1:
        return [work(0, length)]
    first, *others = pairwise(length * part // count for part in range(count + 1))
    results: dict[int, Result] = {}
    threads = [Thread(target=lambda k=k, span=span: results.update({k: work(*span)})) for k, span in enumerate(others)]
    for thread in threads:
        try:
            thread.start()
        except RuntimeError:  # The process may have no more.
            thread.run()
    try:
        first_result = work(*first)
    finally:
        for thread in filter(Thread.is_alive, threads):
            thread.join()
    return [first_result, *(results[k] for k in range(len(others)))]
