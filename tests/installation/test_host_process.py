"""A solve leaves its process as it found it, through overlapping threads, Ctrl-C and forks."""

import gc
import os
import pickle
import signal
import subprocess
import sys
import threading
import warnings
from concurrent.futures import ThreadPoolExecutor
from contextlib import contextmanager, suppress
from itertools import count

import cvxpy as cp
import numpy as np
import pytest
from threadpoolctl import threadpool_info, threadpool_limits

import cvxpd
from cvxpd.runtime import threads
from cvxpd.runtime.caching import cached_property
from cvxpd.runtime.holds import ignoring_warnings
from cvxpd.runtime.threads import one_thread, threads_for

#: Seconds after which a test that would hang gives up.
PATIENCE = 120
forks = pytest.mark.skipif(sys.platform != "linux", reason="Only on Linux is a fork safe beside other threads.")
pytestmark = pytest.mark.filterwarnings("ignore:.*use of fork:DeprecationWarning")


def small():
    x = cp.Variable(10)
    return cp.Problem(cp.Minimize(cp.norm1(cp.diff(x, 2)) + cp.norm(x)), [cp.sum(x) == 10])


def solve(callback):
    small().solve(solver="PDHOMOTOPY", callback=callback)


def diagnose(callback):
    cvxpd.diagnose(small(), callback=callback)


def compare(callback):
    cvxpd.compare(small(), ("PDHOMOTOPY", {"callback": callback}))


def bisect(callback):
    x = cp.Variable(nonneg=True)
    cp.Problem(cp.Maximize(cp.sqrt(x) / (x + 1)), [x <= 5]).solve(solver="PDHOMOTOPY", qcp=True, callback=callback)


def network(callback):
    x = cp.Variable(2)
    agents = [cp.Problem(cp.Minimize(cp.sum_squares(x - node))) for node in range(3)]
    cvxpd.solve_network(agents, [(0, 1), (1, 2)], shared=x, callback=callback)


every_call = pytest.mark.parametrize("call", [solve, diagnose, compare, bisect, network])


def blas_threads():
    """Of the libraries that NumPy and SciPy call. Other solvers may bring their own."""
    pools = (pool for pool in threadpool_info() if pool["internal_api"] == "openblas")
    ours = (pool for pool in pools if pool["threading_layer"] == "pthreads")
    return sorted(pool["num_threads"] for pool in ours)


def settings():
    return blas_threads(), gc.isenabled(), np.geterr(), list(warnings.filters), signal.getsignal(signal.SIGINT)


@pytest.fixture(autouse=True)
def two_blas_threads():
    with threadpool_limits(2):
        yield


@contextmanager
def running_in_a_thread(call):
    """The call is held at its first callback until the block ends, or until the function that it yields is called."""
    inside, resume = threading.Event(), threading.Event()

    def callback(_=None):
        inside.set()
        resume.wait(PATIENCE)

    def finish():
        resume.set()
        future.result()

    with ThreadPoolExecutor(1) as pool:
        future = pool.submit(call, callback)
        try:
            assert inside.wait(PATIENCE)
            yield finish
        finally:
            finish()


def holds_in_a_child(condition):
    if not (child := os.fork()):
        try:
            signal.signal(signal.SIGALRM, signal.SIG_DFL)
            signal.alarm(PATIENCE)
            os._exit(0 if condition() else 1)
        finally:
            os._exit(2)
    return os.waitpid(child, 0)[1] == 0


def last_line(script):
    done = subprocess.run([sys.executable, "-B", "-c", script], capture_output=True, text=True, timeout=600)
    assert done.returncode == 0, done.stderr
    return done.stdout.splitlines()[-1]


@pytest.mark.skipif(not blas_threads(), reason="Only OpenBLAS is limited.")
@pytest.mark.parametrize("searching", [False, True])
def test_blas_has_one_thread_except_in_a_long_call(searching, monkeypatch):
    if searching:
        monkeypatch.setattr(threads, "BLAS_CALLERS", ())
        monkeypatch.setattr(threads, "_pools", threads._pools.__wrapped__)
    before = blas_threads()
    with one_thread():
        assert (held := blas_threads()) < before and held[0] == 1
        with threads_for(1e12):
            assert blas_threads() == before
        with threads_for(1e3):
            assert blas_threads() == held
    assert blas_threads() == before


def test_a_number_of_threads_that_is_set_during_a_solve_stays():
    with one_thread():
        threadpool_limits(3)
        chosen = blas_threads()
    assert blas_threads() == chosen


@every_call
def test_calls_that_overlap_leave_the_settings_as_they_were(call):
    call(None)  # A first import may add filters of its own.
    before = settings()
    with running_in_a_thread(call) as finish_first, running_in_a_thread(call):
        finish_first()
    assert settings() == before


def test_threadpoolctl_still_works_after_a_solve_in_another_thread():
    with ThreadPoolExecutor(1) as pool:
        pool.submit(solve, None).result()
        with threadpool_limits(1):
            assert set(blas_threads()) <= {1}


@every_call
def test_the_warnings_of_other_threads_are_shown_meanwhile(call):
    with warnings.catch_warnings(record=True, action="always") as shown, running_in_a_thread(call):
        warnings.warn("Solution may be inaccurate, says the program.", stacklevel=1)
    assert len(shown) == 1


def test_only_the_warnings_that_match_are_ignored():
    with warnings.catch_warnings(record=True, action="always") as shown:
        with ignoring_warnings("first"):
            warnings.warn("first, inside", stacklevel=1)
            warnings.warn("second", stacklevel=1)
            assert not pickle.loads(pickle.dumps(warnings.filters))[0][1].match("first")
        warnings.warn("first, outside", stacklevel=1)
    assert [str(warning.message) for warning in shown] == ["second", "first, outside"]


def test_a_catch_warnings_that_overlaps_a_diagnosis_keeps_none_of_its_filters():
    before = list(warnings.filters)
    with running_in_a_thread(diagnose) as finish, warnings.catch_warnings():
        finish()
        assert warnings.filters == before
    assert warnings.filters == before


def test_ctrl_c_at_the_edge_of_any_context_manager_leaves_the_settings_as_they_were():
    def interrupted_at(number):
        edges = count()

        def profile(frame, event, _):
            at_edge = event in ("call", "return") and frame.f_code.co_name in ("__enter__", "__exit__")
            if at_edge and next(edges) == number:
                raise KeyboardInterrupt

        problem = small()
        sys.setprofile(profile)
        try:
            problem.solve(solver="PDHOMOTOPY")
        except KeyboardInterrupt:
            pass
        finally:
            sys.setprofile(None)
        return next(edges) > number

    solve(None)
    before, number = settings(), 0
    while interrupted_at(number):
        assert settings() == before
        number += 1
    assert number >= 8


@forks
@every_call
def test_a_child_that_is_forked_during_a_call_has_the_usual_settings_and_can_solve(call):
    call(None)
    before = settings()
    with running_in_a_thread(call):
        assert holds_in_a_child(lambda: settings() == before and call(None) is None and settings() == before)
    assert settings() == before


@forks
def test_a_fork_waits_until_a_solve_in_another_thread_has_left_blas():
    """OpenBLAS deadlocks a process that forks during a call on several threads, so this one is a process of its own."""
    script = f"""
import os, signal, threading
import numpy as np, cvxpd
from threadpoolctl import threadpool_limits
from cvxpd.runtime.threads import one_thread, threads_for

def multiply():
    with one_thread(), threads_for(1e12):
        while not done.is_set():
            started.set()
            matrix @ matrix

signal.alarm({PATIENCE})
threadpool_limits(2)
matrix, started, done = np.ones((500, 500)), threading.Event(), threading.Event()
threading.Thread(target=multiply).start()
for _ in range(5):
    started.clear()
    started.wait()
    if not (child := os.fork()):
        os._exit(0)
    os.waitpid(child, 0)
done.set()
print("finished")
"""
    assert last_line(script) == "finished"


@forks
def test_a_child_that_is_forked_while_a_model_is_compiled_collects_garbage():
    def compile_slowly(callback):
        target = cp.CallbackParam(lambda: 1.0 if gc.isenabled() else callback() or 1.0)
        cp.Problem(cp.Minimize(cp.norm1(cp.Variable(3) - target))).solve(solver="PDHOMOTOPY")

    with running_in_a_thread(compile_slowly):
        assert not gc.isenabled() and holds_in_a_child(gc.isenabled)
    assert gc.isenabled()


@forks
def test_a_child_that_is_forked_by_a_network_callback_hears_ctrl_c():
    def hears():
        with suppress(KeyboardInterrupt):
            signal.raise_signal(signal.SIGINT)
            return False
        return True

    heard, usual = [], signal.signal(signal.SIGINT, signal.default_int_handler)
    try:
        network(lambda _: heard or heard.append(holds_in_a_child(hears)))
    finally:
        signal.signal(signal.SIGINT, usual)
    assert heard == [True]


@forks
def test_a_child_that_is_forked_while_the_first_solve_imports_can_solve():
    script = f"""
import os, signal, sys, threading, time
import cvxpy as cp, cvxpd

def solve():
    cp.Problem(cp.Minimize(cp.norm1(cp.Variable(3) - 1))).solve(solver="PDHOMOTOPY")

def linger(event, arguments):
    if event == "import" and arguments[0] == "cvxpd.canon.compiled" and not importing.is_set():
        importing.set()
        time.sleep(0.3)

importing = threading.Event()
sys.addaudithook(linger)
threading.Thread(target=solve).start()
assert importing.wait({PATIENCE})
if not (child := os.fork()):
    signal.alarm({PATIENCE})
    solve()
    os._exit(0)
print(os.waitpid(child, 0)[1])
"""
    assert last_line(script) == "0"


def test_a_first_solve_starts_no_process_and_writes_no_file():
    script = """
import os, sys
import cvxpy as cp, numpy as np

def hear(event, arguments):
    writes = event == "open" and arguments[2] & (os.O_WRONLY | os.O_RDWR)
    if writes or event in ("subprocess.Popen", "os.fork", "os.posix_spawn", "os.mkdir"):
        events.append(event)

events, x = [], cp.Variable(4000)
sys.addaudithook(hear)
import cvxpd
cp.Problem(cp.Minimize(cp.sum_squares(x - np.repeat([0, 1], 2000)) + 4 * cp.tv(x))).solve(solver="PDHOMOTOPY")
print(events)
"""
    assert last_line(script) == "[]"


def test_a_cached_attribute_is_computed_once_and_makes_no_other_instance_wait():
    class Lazy:
        def __init__(self, compute):
            self.compute = compute

        @cached_property
        def value(self):
            return self.compute()

    with running_in_a_thread(lambda callback: Lazy(callback).value), ThreadPoolExecutor(1) as pool:
        lazy = Lazy(count().__next__)
        assert pool.submit(lambda: (lazy.value, lazy.value)).result(PATIENCE / 2) == (0, 0)
