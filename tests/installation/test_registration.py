"""Importing cvxpd, and sending its name to processes that have not."""

import copy
import pickle
import subprocess
import sys

import cloudpickle
import cvxpy as cp
import joblib
import pytest
from cvxpy.reductions.solvers import defines
from sklearn.base import BaseEstimator, clone

import cvxpd

SOLVE = "x = cp.Variable(2); print(cp.Problem(cp.Minimize(cp.norm1(x)), [cp.sum(x) == 1]).solve(solver=name))"


def python(script, given=b""):
    return subprocess.run([sys.executable, "-c", script], input=given, capture_output=True, timeout=300)


def output(script, given=b""):
    done = python(script, given)
    assert done.returncode == 0, done.stderr.decode()
    return done.stdout.decode()


class Estimator(BaseEstimator):
    def __init__(self, solver):
        self.solver = solver


def test_the_name_is_the_string():
    assert cvxpd.PDHOMOTOPY == f"{cvxpd.PDHOMOTOPY}" == "PDHOMOTOPY"
    assert {"PDHOMOTOPY": 1}[cvxpd.PDHOMOTOPY] == 1 and repr(cvxpd.PDHOMOTOPY) == "'PDHOMOTOPY'"
    assert type(str(cvxpd.PDHOMOTOPY)) is str


def test_copies_of_the_name_are_the_name():
    name = cvxpd.PDHOMOTOPY
    pickles = [pickle.dumps(name, protocol) for protocol in range(pickle.HIGHEST_PROTOCOL + 1)]
    copies = copy.copy(name), copy.deepcopy([name])[0], clone(Estimator(name)).solver, *map(pickle.loads, pickles)
    assert all(copied is name for copied in copies)
    assert joblib.hash(name) == joblib.hash(copies[1])


def test_the_pickle_names_only_what_is_public():
    assert pickle.dumps(cvxpd.PDHOMOTOPY, 0).startswith(b"ccvxpd\nPDHOMOTOPY\n")


@pytest.mark.parametrize("dumps", [pickle.dumps, cloudpickle.dumps])
def test_a_new_process_can_solve_with_the_name_that_it_is_sent(dumps):
    worker = f"import pickle, sys, cvxpy as cp; name = pickle.load(sys.stdin.buffer); {SOLVE}"
    assert float(output(worker, dumps(cvxpd.PDHOMOTOPY))) == pytest.approx(1, abs=1e-4)


def test_every_list_of_solvers_has_the_name_once():
    lists = cp.installed_solvers(), defines.INSTALLED_SOLVERS, defines.INSTALLED_CONIC_SOLVERS, defines.CONIC_SOLVERS
    assert [names.count("PDHOMOTOPY") for names in lists] == [1] * 4
    assert "PDHOMOTOPY" not in defines.INSTALLED_MI_SOLVERS


def test_a_library_that_was_imported_first_learns_the_name_and_nothing_else_changes():
    script = """
import importlib.util, pickle, sys, types
import cvxpy as cp
library, choosy = (sys.modules.setdefault(name, types.ModuleType(name)) for name in ("library", "choosy"))
library.INSTALLED_SOLVERS, choosy.INSTALLED_SOLVERS, unnamed = cp.installed_solvers(), ["SCS"], cp.installed_solvers()
spec = importlib.util.find_spec("this")  # It prints if it is loaded.
sys.modules["this"], sys.modules["blocked"] = importlib.util.module_from_spec(spec), None
importlib.util.LazyLoader(spec.loader).exec_module(sys.modules["this"])
name = pickle.load(sys.stdin.buffer)
print(library.INSTALLED_SOLVERS.count(name), name in choosy.INSTALLED_SOLVERS, name in unnamed)
"""
    assert output(script, pickle.dumps(cvxpd.PDHOMOTOPY)).split() == ["1", "False", "False"]


@pytest.mark.parametrize("version", ["1.8.2", "1.10.0.dev0", "1.90.0", "2.9.0"])
def test_another_series_of_cvxpy_is_refused_before_its_insides_are_touched(version):
    empty = f"import sys, types; sys.modules['cvxpy'] = types.SimpleNamespace(__version__={version!r})"
    last = python(f"{empty}; import cvxpd").stderr.decode().splitlines()[-1]
    assert last.startswith("ImportError: cvxpd needs CVXPY 1.9") and version in last


def test_any_release_in_the_series_is_accepted():
    script = f"import cvxpy as cp; cp.__version__ = '1.9.12.dev0+abc'; from cvxpd import PDHOMOTOPY as name; {SOLVE}"
    assert float(output(script)) == pytest.approx(1, abs=1e-4)


def test_the_command_that_once_compiled_kernels_still_succeeds():
    printed = subprocess.check_output([sys.executable, "-m", "cvxpd.kernels"], text=True)
    assert printed.startswith("Nothing needs doing")


def test_a_solve_on_one_machine_does_not_load_the_code_for_networks():
    loaded = "[name for name in sys.modules if name.startswith(('cvxpd.network', 'cvxpd.backend.network'))]"
    script = f"import sys, cvxpy as cp; from cvxpd import PDHOMOTOPY as name; {SOLVE}; print({loaded})"
    assert output(script).splitlines()[-1] == "[]"


def test_an_ordinary_solve_leaves_the_rare_modules_unloaded():
    """Each module costs a first call about a third of a millisecond."""
    script = """
import sys, cvxpy as cp
loaded = set(sys.modules)
import cvxpd
x = cp.Variable(3)
cp.Problem(cp.Minimize(cp.norm(x - 2) + cp.norm1(x)), [cp.sum(x) == 1]).solve(solver="PDHOMOTOPY")
print(*set(sys.modules) - loaded)
"""
    new = subprocess.run([sys.executable, "-c", script], capture_output=True, text=True, check=True).stdout.split()
    rare = "network", "teaching", "diagnosis", "geometric", "fallback", "parameter_map", "oracles", "matrix_free"
    assert "cvxpd.backend.session" in new
    assert [name for name in new if name.startswith("scipy") or set(name.split(".")) & set(rare)] == []
