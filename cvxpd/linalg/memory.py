"""How much memory a factorisation may take."""

import os
from contextlib import suppress
from functools import cache
from pathlib import Path

_CONTAINER_LIMITS = ("/sys/fs/cgroup/memory.max", "/sys/fs/cgroup/memory/memory.limit_in_bytes")


@cache
def memory_budget() -> float:
    """In bytes: a quarter of the machine's or the container's memory, or of 8 GB if neither is known."""
    limits = []
    with suppress(AttributeError, ValueError, OSError):
        limits.append(os.sysconf("SC_PAGE_SIZE") * os.sysconf("SC_PHYS_PAGES"))
    for path in _CONTAINER_LIMITS:
        with suppress(OSError, ValueError):
            limits.append(int(Path(path).read_text()))
    return min(limits, default=8e9) / 4


def affordable(numbers: float) -> bool:
    """Whether so many floating-point numbers fit in the budget. Small counts need no look at the machine."""
    return numbers < 1e6 or 8 * numbers <= memory_budget()
