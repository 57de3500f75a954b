"""The store of machine code may be in any state, and no small solve waits for it."""

import errno
import os
import shutil
import subprocess
import sys
import time

import numba
import numpy as np
import pytest

from cvxpd.kernels import compiler, store
from cvxpd.kernels.kernel import KERNELS, Loops
from cvxpd.linalg.arrays import Array

GAIN = 2


def doubled(x: Array) -> None:
    for i in range(x.size):
        x[i] *= GAIN


def untypable(x: Array) -> None:
    x[0] = x.no_such_thing


def allocating(x: Array) -> None:
    x[0] = np.cumsum(x)[-1]


@pytest.fixture
def folder(tmp_path, monkeypatch):
    (place := tmp_path / "store").mkdir()
    monkeypatch.setattr(store, "folder", lambda: place)
    monkeypatch.setattr(store, "_spent", np.inf)  # So no compiler is started.
    yield place
    compiler._jitted.cache_clear()


def afresh(function=doubled):
    """The kernel as a new process has it."""
    kernel = Loops(function, slow_up_to=0)
    KERNELS.remove(kernel)
    return kernel


def loaded_from_disk():
    kernel, x = afresh(), np.array([2.0, 3.0])
    found = kernel.ready()
    kernel(x)
    assert kernel.native and x.tolist() == [2 * GAIN, 3 * GAIN]
    return found


DAMAGE = {
    "empty": lambda content: b"",
    "truncated": lambda content: content[: len(content) // 2],
    "garbage": lambda content: np.random.default_rng(0).bytes(len(content)),
    "overwritten": lambda content: content[:100] + bytes(100) + content[200:],
}


@pytest.mark.parametrize("damage", DAMAGE)
def test_a_damaged_store_heals(folder, damage):
    assert not loaded_from_disk()
    (path,) = folder.iterdir()
    path.write_bytes(DAMAGE[damage](path.read_bytes()))
    assert [loaded_from_disk(), loaded_from_disk()] == [False, True]


def test_code_for_another_source_is_replaced(folder, monkeypatch):
    loaded_from_disk()
    monkeypatch.setitem(globals(), "GAIN", 3)
    compiler._jitted.cache_clear()
    assert [loaded_from_disk(), loaded_from_disk(), len(list(folder.iterdir()))] == [False, True, 1]


def test_a_file_that_can_be_neither_read_nor_replaced(folder):
    loaded_from_disk()
    (path,) = folder.iterdir()
    path.unlink()
    path.mkdir()
    assert not loaded_from_disk()
    assert list(folder.iterdir()) == [path]


def test_a_folder_that_is_lost(folder):
    shutil.rmtree(folder)
    folder.touch()
    assert not loaded_from_disk()


def refuse(*_, **__):
    raise OSError(errno.ENOSPC, "No space left on device")


@pytest.mark.parametrize("step", ["pathlib.Path.write_bytes", "pathlib.Path.replace"])
def test_a_full_disk(folder, monkeypatch, step):
    with monkeypatch.context() as patch:
        patch.setattr(step, refuse)
        assert not loaded_from_disk()
    assert [loaded_from_disk(), loaded_from_disk()] == [False, True]


def test_a_kernel_that_cannot_stand_alone_is_refused(folder):
    with pytest.raises(numba.TypingError, match="no_such_thing"):
        afresh(untypable)(np.ones(2))
    with pytest.raises(TypeError, match="can raise or allocate"):
        afresh(allocating)(np.ones(2))


def test_a_system_that_runs_no_new_code_leaves_the_kernel_as_python(folder, monkeypatch):
    loaded_from_disk()
    monkeypatch.setattr(store, "link", refuse)
    assert not afresh().ready()


def test_a_gap_in_the_store_starts_the_compiler(folder, monkeypatch):
    started = []
    monkeypatch.setattr(KERNELS[0], "native", print)
    monkeypatch.setattr(store, "_spent", 0.0)
    monkeypatch.setattr(store, "_start_compiler", started.append)
    assert not afresh().ready()
    assert started == [folder / "compiling"]


def test_one_compiler_is_started_once_enough_time_is_spent(folder, monkeypatch):
    started, popen = [], subprocess.Popen
    monkeypatch.setattr(subprocess, "Popen", lambda command, **_: started.append(command) or popen(["true"]))

    def after_a_process_spends(seconds):
        monkeypatch.setattr(store, "_spent", 0.0)
        store.spent(seconds)
        return len(started)

    assert [after_a_process_spends(seconds) for seconds in (1e-3, 1, 1)] == [0, 1, 1]
    os.utime(folder / "compiling", (0, time.time() - 2 * store.LOST))
    assert after_a_process_spends(1) == 2


SMALL_SOLVE = """
import sys, cvxpy as cp, cvxpd
from cvxpd.kernels import kernel, store
store.WORTH_COMPILING = 1e9
x = cp.Variable(30)
problem = cp.Problem(cp.Minimize(cp.norm1(cp.diff(x, 2)) + cp.norm(x)), [cp.sum(x) == 30])
assert abs(problem.solve(solver="PDHOMOTOPY") - 30**0.5) < 1e-3
print("numba" in sys.modules, any(loaded.native for loaded in kernel.KERNELS))
"""


@pytest.mark.parametrize(
    ("variable", "compiled"), [(None, True), ("NUMBA_CACHE_DIR", False), ("NUMBA_DISABLE_JIT", False)]
)
def test_a_small_solve_never_imports_numba(tmp_path, variable, compiled):
    environment = os.environ | {None: {}, "NUMBA_CACHE_DIR": {variable: str(tmp_path)}}.get(variable, {variable: "1"})
    done = subprocess.run(
        [sys.executable, "-c", SMALL_SOLVE], env=environment, capture_output=True, text=True, check=True
    )
    assert done.stdout.split() == ["False", str(compiled)]
