"""Numba's cache on disk may be in any state."""

import errno
import shutil

import numba
import numpy as np
import pytest
from numba.core.caching import IndexDataCacheFile

from cvxpd.linalg import jit


def total(x):
    if x[0] < 0:
        raise OSError("the kernel's own")
    return x[0] + x[1]


def untypable(x):
    return x.no_such_thing


@pytest.fixture
def folder(tmp_path, monkeypatch):
    monkeypatch.setattr(numba.config, "CACHE_DIR", str(tmp_path / "cache"))
    return tmp_path / "cache"


def afresh(function=total):
    """The kernel as a new process has it."""
    return jit._compile.__wrapped__(function)


def loaded_from_disk(kind=float):
    kernel = afresh()
    assert kernel(np.array([2, 3], kind)) == 5
    return bool(kernel.stats.cache_hits)


def overwritten(content):
    """A hole in the machine code, which leaves the pickle around it whole."""
    start = content.index(b"\x7fELF") + 4 if b"\x7fELF" in content else len(content) // 2
    return content[:start] + bytes(100) + content[start + 100 :]


DAMAGE = {
    "empty": lambda content: b"",
    "truncated": lambda content: content[: len(content) // 2],
    "garbage": lambda content: np.random.default_rng(0).bytes(len(content)),
    "another pickle": lambda content: b"I1\n.",
    "overwritten": overwritten,
}


@pytest.mark.parametrize("files", ["*.nbi", "*.nbc"])
@pytest.mark.parametrize("damage", DAMAGE)
def test_a_damaged_cache_heals(folder, files, damage):
    assert not loaded_from_disk()
    (path,) = folder.rglob(files)
    path.write_bytes(DAMAGE[damage](path.read_bytes()))
    assert [loaded_from_disk(), loaded_from_disk()] == [False, True]


@pytest.mark.parametrize("files", ["*.nbi", "*.nbc"])
def test_files_that_can_be_neither_read_nor_replaced(folder, files):
    loaded_from_disk()
    (path,) = folder.rglob(files)
    path.unlink()
    path.mkdir()
    assert not loaded_from_disk()


def test_a_folder_that_is_lost_before_the_first_call(folder):
    kernel = afresh()
    shutil.rmtree(folder)
    folder.touch()
    assert kernel(np.ones(2)) == 2


def refuse(*_, **__):
    raise OSError(errno.ENOSPC, "No space left on device")


@pytest.mark.parametrize(
    "step", ["tempfile.TemporaryFile", "numba.core.caching.IndexDataCacheFile._open_for_write", "os.replace"]
)
def test_a_full_disk(folder, monkeypatch, step):
    with monkeypatch.context() as patch:
        patch.setattr(step, refuse)
        assert not loaded_from_disk()
    assert [loaded_from_disk(), loaded_from_disk()] == [False, True]


def test_an_index_that_leads_to_another_signatures_code(folder, monkeypatch):
    """As when a process is killed between writing the index and writing the code."""
    loaded_from_disk(float)
    next(folder.rglob("*.nbi")).unlink()
    with monkeypatch.context() as patch:
        patch.setattr(IndexDataCacheFile, "_save_data", lambda *_: None)
        loaded_from_disk(int)
    assert [loaded_from_disk(int), loaded_from_disk(int)] == [False, True]


def test_a_kernels_own_errors_are_raised(folder):
    with pytest.raises(OSError, match="the kernel's own"):
        afresh()(-np.ones(2))
    with pytest.raises(numba.TypingError, match="no_such_thing"):
        afresh(untypable)(np.ones(2))
