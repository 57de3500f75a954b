"""Two real ranks, given different variables or a Ctrl-C on one of them. The ranks run this file as a script."""

import pickle
import signal
import sys
from contextlib import contextmanager
from functools import partial
from pathlib import Path
from unittest import mock

import cvxpy as cp
import numpy as np
import pytest
import scipy.sparse as sp
from test_mpi import MPIEXEC, mpiexec

import cvxpd
from cvxpd.backend.network.memory import Memory
from cvxpd.backend.network.mpi import MPITransport
from cvxpd.backend.network.request import Layout
from cvxpd.network.solver.termination import NetworkTermination

needs_mpi = pytest.mark.skipif(MPIEXEC is None, reason="needs mpiexec: pip install mpi4py mpich")

FLAGS = "symmetric diag complex imag hermitian nonneg nonpos pos neg PSD NSD integer boolean"
DIAGONAL = ([0, 1], [0, 1])
#: The attributes on rank 0 and on rank 1.
DIFFERENT = {
    **{flag: ({flag: True}, {}) for flag in FLAGS.split()},
    "PSD and NSD": ({"PSD": True}, {"NSD": True}),
    "pattern": ({"sparsity": DIAGONAL}, {"sparsity": ([0, 1], [1, 0])}),
    "bounds and none": ({}, {"bounds": [0, None]}),
    "one bound": ({"bounds": [0, np.ones((2, 2))]}, {"bounds": [0, 1 + np.diag([0, 1e-9])]}),
    "parameters": tuple({"bounds": [cp.Parameter(value=value), None]} for value in (0.0, 1.0)),
    "sparse bounds": tuple({"sparsity": DIAGONAL, "bounds": [0, top * sp.eye_array(2).tocoo()]} for top in (1, 2)),
}
ALIKE = {
    "order of the pattern": ({"sparsity": DIAGONAL}, {"sparsity": ([1, 0], [1, 0])}),
    "scalar and array": ({"bounds": [-0.0, 2]}, {"bounds": [np.zeros((2, 2)), cp.Parameter(value=2.0)]}),
    "infinite and none": ({"bounds": [-np.inf, None]}, {}),
}


def outcome(comm, x=None, **options):
    """The status or the exception's type, and how much was written back."""
    x = cp.Variable((2, 2)) if x is None else x
    nodes = range(4) if comm is None else range(comm.rank, 4, 2)
    agents = {node: cp.Problem(cp.Minimize(cp.sum_squares(x - node))) for node in nodes}
    try:
        end = cvxpd.solve_network(agents, [(0, 1), (1, 2), (2, 3)], x, comm, **options).status
    except BaseException as error:
        end = type(error)
    written = [x._value is not None, *(agent.status is not None for agent in agents.values())]
    return end, "all" if all(written) else "some" if any(written) else "none"


def ctrl_c(comm):
    if comm is None or comm.rank == 1:
        signal.raise_signal(signal.SIGINT)


@contextmanager
def handling(handler):
    before = signal.signal(signal.SIGINT, handler)
    try:
        yield
        assert signal.getsignal(signal.SIGINT) is handler
    finally:
        signal.signal(signal.SIGINT, before)


def on_calling(owner, name, comm, when=lambda *_: True):
    """Ctrl-C comes as the function is called."""
    function = getattr(owner, name)

    def interrupted(*arguments):
        if when(*arguments):
            ctrl_c(comm)
        return function(*arguments)

    with handling(signal.default_int_handler), mock.patch.object(owner, name, interrupted):
        return outcome(comm)


def at_iteration(iteration, comm, handler=signal.default_int_handler, **options):
    with handling(handler):
        return outcome(comm, callback=lambda seen: seen.iteration == iteration and ctrl_c(comm), **options)


def at_the_last_iteration(comm):
    seen = []
    outcome(comm, callback=seen.append)
    return at_iteration(seen[-1].iteration, comm)


def swallowed(comm):
    """Python itself drops an exception that comes during a finaliser."""

    def callback(_):
        try:
            ctrl_c(comm)
        except KeyboardInterrupt:
            return

    with handling(signal.default_int_handler):
        return outcome(comm, callback=callback)


def with_an_error(comm):
    with handling(signal.default_int_handler):
        return outcome(comm, callback=lambda _: ctrl_c(comm) or 1 / 0)


def with_a_counting_handler(comm):
    calls = []
    return at_iteration(2, comm, lambda *_: calls.append(1))[0], len(calls)


def with_a_handler_for_the_first_only(comm):
    before = signal.signal(signal.SIGINT, lambda *_: signal.signal(signal.SIGINT, signal.default_int_handler))
    try:
        return outcome(comm, callback=lambda seen: seen.iteration in (1, 2) and ctrl_c(comm))
    finally:
        signal.signal(signal.SIGINT, before)


def while_waiting_to_leave(comm):
    """Rank 1 has sent its closing message, and is about to listen for the others'."""
    once = iter([True])

    def leaving(_):
        return sys._getframe(2).f_code.co_name == "_close" and next(once, False)

    return on_calling(MPITransport, "_listen", comm, leaving)


#: Each moment, and how much has been written back when KeyboardInterrupt is raised.
MOMENTS = {
    "joining": (partial(on_calling, Layout, "agreed"), "none"),
    "compiling": (partial(on_calling, Memory, "compiled"), "none"),
    "first iteration": (partial(at_iteration, 1), "all"),
    "last iteration": (at_the_last_iteration, "all"),
    "iteration limit": (partial(at_iteration, 3, max_iter=3), "all"),
    "write-back": (partial(on_calling, cp.Problem, "unpack"), "all"),
    "swallowed": (swallowed, "all"),
    "with an error": (with_an_error, "all"),
    "second of two": (with_a_handler_for_the_first_only, "all"),
}
RANK_MOMENTS = {
    "opening": (partial(on_calling, MPITransport, "_open"), "none"),
    "agreement": (partial(on_calling, NetworkTermination, "agreement"), "all"),
    "closing": (partial(on_calling, MPITransport, "_close"), "all"),
    "waiting to leave": (while_waiting_to_leave, "all"),
}
HANDLERS = {
    "ignored": partial(at_iteration, 2, handler=signal.SIG_IGN),
    "counting": with_a_counting_handler,
    "exiting": partial(at_iteration, 2, handler=lambda *_: sys.exit(3)),
}


@pytest.fixture(scope="module")
def ranks(tmp_path_factory):
    folder = tmp_path_factory.mktemp("mpi")
    job = mpiexec(2, __file__, folder)
    assert job.returncode == 0, job.stderr
    results = [pickle.loads((folder / f"{rank}.pickle").read_bytes()) for rank in range(2)]
    return {name: [of_rank[name] for of_rank in results] for name in results[0]}


@needs_mpi
@pytest.mark.parametrize("case", DIFFERENT)
def test_different_shared_variables_are_refused(ranks, case):
    assert ranks[case] == [(ValueError, "none")] * 2


@needs_mpi
@pytest.mark.parametrize("case", ALIKE)
def test_spellings_of_one_shared_variable_are_accepted(ranks, case):
    assert ranks[case] == [("optimal", "all")] * 2


@needs_mpi
@pytest.mark.parametrize("moment", MOMENTS | RANK_MOMENTS)
def test_ctrl_c_on_one_rank_is_raised_on_all(ranks, moment):
    assert ranks[moment] == [(KeyboardInterrupt, (MOMENTS | RANK_MOMENTS)[moment][1])] * 2


@needs_mpi
def test_ranks_respect_the_programs_handler(ranks):
    assert ranks["ignored"] == [("optimal", "all")] * 2
    assert ranks["counting"] == [("optimal", 0), ("optimal", 1)]
    assert ranks["exiting"] == [(KeyboardInterrupt, "all"), (SystemExit, "all")]


@pytest.mark.parametrize("moment", MOMENTS)
def test_ctrl_c_is_raised_in_one_process(moment):
    job, written = MOMENTS[moment]
    assert job(None) == (KeyboardInterrupt, written)


def test_one_process_respects_the_programs_handler():
    assert HANDLERS["ignored"](None) == ("optimal", "all")
    assert HANDLERS["counting"](None) == ("optimal", 1)
    assert HANDLERS["exiting"](None)[0] is SystemExit


if __name__ == "__main__":
    from mpi4py import MPI

    world = MPI.COMM_WORLD
    found = {
        name: outcome(world, cp.Variable((2, 2), **attributes[world.rank]))
        for name, attributes in (DIFFERENT | ALIKE).items()
    }
    found |= {name: job(world) for name, (job, _) in (MOMENTS | RANK_MOMENTS).items()}
    found |= {name: job(world) for name, job in HANDLERS.items()}
    Path(sys.argv[1], f"{world.rank}.pickle").write_bytes(pickle.dumps(found))
