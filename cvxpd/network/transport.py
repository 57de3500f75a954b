"""How the processes of one solve reach each other. Nothing above this file knows whether there are several."""

import os
import signal
import threading
from collections import deque
from collections.abc import Iterator
from contextlib import contextmanager
from time import sleep
from typing import Any

from cvxpy.error import DCPError, ParameterError, SolverError

DATA, FAREWELL = 0, 1
#: An error of one of these kinds keeps its kind on the other ranks, so that one `except` serves on all.
RELAYED = (ValueError, TypeError, SolverError, DCPError, ParameterError, KeyboardInterrupt)


class Transport:
    """The in-process transport: one rank, whose only correspondent is itself. Use it in a `with` statement."""

    rank, size = 0, 1
    #: Set by a Ctrl-C that has been held back.
    interrupted = False

    def __init__(self) -> None:
        self._inbox: list[deque] = [deque() for _ in range(self.size)]

    def __enter__(self) -> "Transport":
        return self

    def __exit__(self, kind: object, error: BaseException | None, traceback: object) -> None:
        """No other rank is waiting to be told."""

    def send(self, rank: int, message: Any) -> None:
        """Does not wait. Messages between two ranks arrive in order."""
        self._inbox[rank].append(message)

    def receive(self, rank: int) -> Any:
        return self._inbox[rank].popleft()

    def everyone(self, message: Any) -> list[Any]:
        """What each rank passed to this call."""
        for rank in range(self.size):
            self.send(rank, message)
        return [self.receive(rank) for rank in range(self.size)]

    def broadcast(self, message: Any) -> Any:
        """What rank 0 passed to this call."""
        for rank in range(self.size if self.rank == 0 else 0):
            self.send(rank, message)
        return self.receive(0)

    @contextmanager
    def holding_interrupts(self) -> Iterator[None]:
        """Where there are several ranks, Ctrl-C only sets `interrupted`, so that they can stop at one iteration."""
        if self.size == 1 or threading.current_thread() is not threading.main_thread():
            yield
            return
        handler = signal.signal(signal.SIGINT, lambda *_: setattr(self, "interrupted", True))
        try:
            yield
        finally:
            signal.signal(signal.SIGINT, handler)


class _Abandoned(BaseException):
    """Another rank has failed. It unwinds to the `with` statement past every `except Exception`."""


class MPITransport(Transport):
    """Messages between the ranks of an mpi4py communicator.

    There are no collective calls to be stuck in. A waiting rank listens to all the others, and each rank leaves by
    sending all a farewell, which carries its error if it has one. So a failure anywhere is heard everywhere.
    """

    def __init__(self, comm: Any) -> None:
        if not hasattr(comm, "improbe"):
            raise TypeError(f"comm must be an mpi4py communicator, such as MPI.COMM_WORLD, not {comm!r}.")
        from mpi4py import MPI

        self._comm, self._status = comm.Dup(), MPI.Status()
        self.rank, self.size = comm.Get_rank(), comm.Get_size()
        self._sending: deque = deque()
        self._farewells: dict[int, BaseException | None] = {}
        super().__init__()

    def __exit__(self, kind: object, error: BaseException | None, traceback: object) -> None:
        own = None if isinstance(error, _Abandoned) else error
        with self.holding_interrupts():
            for rank in range(self.size):
                self._sending.append(self._comm.isend(own and self._relayed(own), rank, FAREWELL))
            while len(self._farewells) < self.size:
                self._listen()
            for request in self._sending:
                request.wait()
            self._comm.Free()
        failures = [failure for _, failure in sorted(self._farewells.items()) if failure]
        if failures and not own:
            raise failures[0] from None

    def send(self, rank: int, message: Any) -> None:
        while self._sending and self._sending[0].test()[0]:
            self._sending.popleft()
        self._sending.append(self._comm.isend(message, rank, DATA))

    def receive(self, rank: int) -> Any:
        while not self._inbox[rank]:
            if any(self._farewells.values()):
                raise _Abandoned
            if rank in self._farewells:
                raise SolverError(f"Rank {rank} left the solve early. All ranks must make the same call.")
            self._listen()
        return super().receive(rank)

    def _listen(self) -> None:
        """Take the next message from any rank. MPI's own wait would spin, and starve ranks that share a core."""
        polls = 0
        while (waiting := self._comm.improbe(status=self._status)) is None:
            polls += 1
            if polls < 20 and hasattr(os, "sched_yield"):
                os.sched_yield()
            else:
                sleep(5e-5)
        rank, tag = self._status.Get_source(), self._status.Get_tag()
        if tag == FAREWELL:
            self._farewells[rank] = waiting.recv()
        else:
            self._inbox[rank].append(waiting.recv())

    def _relayed(self, error: BaseException) -> BaseException:
        kind = next((kind for kind in RELAYED if isinstance(error, kind)), RuntimeError)
        return kind(f"Rank {self.rank} failed with {type(error).__name__}: {error}")
