"""A checkout whose extensions would hide an edit says so, and no other copy of cvxpd does."""

import os
import runpy
import shutil
import subprocess
import sys
from importlib.machinery import EXTENSION_SUFFIXES
from pathlib import Path

import pytest

from cvxpd.runtime import build_record

SUFFIX = EXTENSION_SUFFIXES[0]


@pytest.fixture
def package(tmp_path):
    """A built checkout with one compiled module and one plain one."""
    for name in ("core/c.h", "core/fast.py", "core/fast.pxd", f"core/fast{SUFFIX}", "core/plain.py", "runtime/empty"):
        (path := tmp_path / "cvxpd" / name).parent.mkdir(parents=True, exist_ok=True)
        path.write_text("first")
    module = runpy.run_path(shutil.copy(build_record.__file__, tmp_path / "cvxpd/runtime"))
    module["write"](module["taken_now"](["core/fast.py"]))
    return tmp_path / "cvxpd"


def check(package):
    runpy.run_path(str(package / "runtime/build_record.py"))["check"]()


def write(path, text):
    """With a time of its own, however coarse the clock."""
    path.write_text(text)
    os.utime(path, (1, 1))


@pytest.mark.parametrize("name", ["core/fast.py", "core/fast.pxd", "core/c.h"])
def test_an_edit_of_a_compiled_source_is_refused_until_it_is_undone(package, name):
    write(package / name, "other")
    with pytest.raises(ImportError, match=f"{name} has changed.*pip install -e"):
        check(package)
    write(package / name, "first")
    check(package)


@pytest.mark.parametrize("name", ["core/fast.py", "core/fast.pxd", f"core/fast{SUFFIX}"])
def test_a_removed_file_is_named(package, name):
    (package / name).unlink()
    with pytest.raises(ImportError, match=name):
        check(package)


@pytest.mark.parametrize("name", [f"core/plain{SUFFIX}", "core/plain.pxd"])
def test_a_leftover_extension_or_a_new_declaration_is_named(package, name):
    write(package / name, "")
    with pytest.raises(ImportError, match=f"{name} is no part of the last build"):
        check(package)


@pytest.mark.parametrize("name", ["core/plain.py", "core/new.py", "core/.#fast.pxd", "core/fast.cpython-39-other.so"])
def test_other_files_need_no_build(package, name):
    write(package / name, "other")
    check(package)


def test_neither_an_installed_copy_nor_a_frozen_program_is_checked(package, monkeypatch):
    write(package / "core/fast.py", "other")
    with monkeypatch.context() as patch:
        patch.setattr(sys, "frozen", True, raising=False)
        check(package)
    (package / "core/c.h").unlink()
    check(package)


def test_an_import_from_an_unbuilt_checkout_says_what_to_run(tmp_path):
    sources = Path(__file__).parents[2] / "cvxpd"
    shutil.copytree(sources, tmp_path / "cvxpd", ignore=shutil.ignore_patterns(f"*{SUFFIX}", "built.*", "__pycache__"))
    done = subprocess.run([sys.executable, "-B", "-c", "import cvxpd"], cwd=tmp_path, capture_output=True, text=True)
    last = done.stderr.splitlines()[-1]
    assert last.startswith("ImportError") and "has not been built" in last and "pip install -e ." in last
