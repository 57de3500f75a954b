"""Which cvxpd the tests import: this checkout if it has been built, or else an installed copy of the same sources."""

import os
import runpy
import sys
from importlib.machinery import PathFinder
from pathlib import Path

import pytest

ROOT = Path(__file__).resolve().parent
PACKAGE = ROOT / "cvxpd"
ELSEWHERE = [entry for entry in sys.path if Path(entry).resolve() != ROOT]


def installed_twin():
    """The folder of an installed cvxpd that has this checkout's Python files, or None."""
    if not ((spec := PathFinder.find_spec("cvxpd", ELSEWHERE)) and spec.origin):
        return None
    installed = Path(spec.origin).parent
    pairs = ((source, installed / source.relative_to(PACKAGE)) for source in PACKAGE.rglob("*.py"))
    same = all(copy.exists() and copy.read_text("utf-8") == source.read_text("utf-8") for source, copy in pairs)
    return installed if same else None


built = runpy.run_path(str(PACKAGE / "runtime/build_record.py"))["read"]()
TESTED = (not built and installed_twin()) or PACKAGE
if TESTED != PACKAGE:
    sys.path[:] = [*ELSEWHERE, str(ROOT)]  # The benchmarks still come from here.
os.environ["PYTHONPATH"] = os.pathsep.join(filter(None, [str(TESTED.parent), os.environ.get("PYTHONPATH")]))


def pytest_report_header():
    return f"cvxpd: {TESTED}"


@pytest.fixture(scope="session", autouse=True)
def folder_for_child_processes():
    """`python -c` looks in its folder first."""
    with pytest.MonkeyPatch.context() as patch:
        patch.chdir(TESTED.parent)
        yield
