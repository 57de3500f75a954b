"""Making a fork wait for the imports of other threads.

A solve imports most of its code on first use. Python holds a lock for each module that is being imported, and a forked
child would wait for ever for one that was held by another thread of its parent. forks.h does the like for BLAS.
"""

import importlib
import os
import time
from threading import get_ident

#: The packages from which a solve imports.
PACKAGES = "cvxpd", "cvxpy", "numpy", "scipy", "qdldl", "threadpoolctl"
#: In seconds. Without a limit, an import that waits for the forking thread would be a deadlock.
LONGEST_WAIT = 10.0


def guard_forks() -> None:
    if hasattr(os, "register_at_fork"):
        os.register_at_fork(before=_wait_for_imports)


def _wait_for_imports() -> None:
    deadline = time.monotonic() + LONGEST_WAIT
    while _another_thread_imports() and time.monotonic() < deadline:
        time.sleep(0.001)


def _another_thread_imports() -> bool:
    locks = getattr(getattr(importlib, "_bootstrap", None), "_module_locks", {}).copy()  # Private: weak references.
    owners = {getattr(lock(), "owner", None) for name, lock in locks.items() if name.partition(".")[0] in PACKAGES}
    return bool(owners - {None, get_ident()})
