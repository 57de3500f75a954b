"""Freed vectors are kept during a solve, and only then."""

import platform
import subprocess
import sys

import pytest

SCRIPT = """
import numpy as np
from cvxpd.runtime.heap import keeping_freed_memory

def megabytes():
    return int(open("/proc/self/statm").read().split()[1]) // 256

def kept():
    vectors = [np.ones(1_000_000) for _ in range(30)]
    del vectors
    return megabytes() - before

before = megabytes()
with keeping_freed_memory():
    print(kept())
print(kept())
"""


@pytest.mark.skipif(platform.libc_ver()[0] != "glibc", reason="It sets glibc's allocator.")
@pytest.mark.parametrize("configured", [False, True])
def test_memory_is_kept_unless_the_user_has_configured_the_allocator(configured, monkeypatch):
    for name in ("MALLOC_TRIM_THRESHOLD_", "MALLOC_MMAP_THRESHOLD_", "GLIBC_TUNABLES"):
        monkeypatch.delenv(name, raising=False)
    if configured:
        monkeypatch.setenv("MALLOC_TRIM_THRESHOLD_", "1000000")
    during, after = map(int, subprocess.check_output([sys.executable, "-c", SCRIPT]).split())
    assert (during > 200) != configured
    assert after < 100
