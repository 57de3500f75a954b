import subprocess
import sys

import pytest

from cvxpd.kernels import store
from cvxpd.kernels.__main__ import every_kernel


def pytest_sessionstart():
    """So that every test runs the same code, whichever comes first."""
    subprocess.run([sys.executable, "-m", "cvxpd.kernels"], check=True, stdout=subprocess.DEVNULL)


@pytest.fixture
def uncompiled(monkeypatch):
    """No kernel is compiled, and none will be."""
    monkeypatch.setattr(store, "disabled", lambda: True)
    for kernel in every_kernel():
        monkeypatch.setattr(kernel, "native", None)
        monkeypatch.setattr(kernel, "_next_look", 0.0)
