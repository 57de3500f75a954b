"""Compile every kernel that the store lacks: `python -m cvxpd.kernels`."""

import importlib
import os
import pkgutil

from cvxpd.kernels import store
from cvxpd.kernels.kernel import KERNELS, Kernel

PACKAGES = ("linalg", "functions", "forms", "algorithms", "engine", "network")


def every_kernel() -> list[Kernel]:
    for package in (importlib.import_module(f"cvxpd.{name}") for name in PACKAGES):
        for module in pkgutil.walk_packages(package.__path__, f"{package.__name__}."):
            importlib.import_module(module.name)
    return KERNELS


if __name__ == "__main__":
    if store.folder() is None:
        raise SystemExit("There is no folder that can be written. Set NUMBA_CACHE_DIR to one.")
    if hasattr(os, "nice"):
        os.nice(5)
    print(f"Compiled {store.fill(every_kernel())} of {len(KERNELS)} kernels into {store.folder()}.")
