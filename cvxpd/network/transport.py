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


class Interrupts:
    """Ctrl-C, held back so that it cannot tear a message or a write-back, or stop one rank out of step.

    The program's own handler still runs at once. Only what it raises is held, so one that returns stops nothing.
    """

    def __init__(self) -> None:
        #: What the handler raised. It is kept even if it was let through, in case something swallows it.
        self.raised: BaseException | None = None
        self._allowed = False
        self._handler: Any = None

    def hold(self) -> None:
        """A signal that is ignored, or that is not Python's to handle, is left alone."""
        handler = signal.getsignal(signal.SIGINT)
        if callable(handler) and handler != self._handle and threading.current_thread() is threading.main_thread():
            self._handler = handler
            signal.signal(signal.SIGINT, self._handle)

    def release(self) -> None:
        if signal.getsignal(signal.SIGINT) == self._handle:
            signal.signal(signal.SIGINT, self._handler)
        if self.raised is not None:
            raise self.raised

    @contextmanager
    def allowed(self, at_once: bool = True) -> Iterator[None]:
        """Raise what was held. Then, if `at_once`, let one Ctrl-C through: the block must not talk to other ranks."""
        self._allowed = at_once
        try:
            if self.raised is not None:
                raise self.raised
            yield
        finally:
            self._allowed = False

    def _handle(self, number: int, frame: object) -> None:
        try:
            self._handler(number, frame)
        except BaseException as error:
            self.raised = error
            if self._allowed:
                self._allowed = False
                raise
        finally:
            self.hold()  # The handler may have put another in its place, for the next Ctrl-C.


class Transport:
    """The in-process transport: one rank, whose only correspondent is itself.

    Ctrl-C is held back inside a `with` statement, and is raised at its end in place of any error.
    """

    rank, size = 0, 1

    def __init__(self) -> None:
        self.interrupts = Interrupts()
        self._inbox: list[deque] = [deque() for _ in range(self.size)]

    def __enter__(self) -> "Transport":
        self.interrupts.hold()
        try:
            self._open()
        except BaseException:
            self.interrupts.release()
            raise
        return self

    def __exit__(self, kind: object, error: BaseException | None, traceback: object) -> None:
        try:
            self._close(error)
        finally:
            self.interrupts.release()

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

    def _open(self) -> None:
        """There is no other rank to wait for."""

    def _close(self, error: BaseException | None) -> None:
        """No other rank is waiting to be told."""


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

        self._comm, self._status = comm, MPI.Status()
        self.rank, self.size = comm.Get_rank(), comm.Get_size()
        self._sending: deque = deque()
        self._farewells: list[list[BaseException | None]] = [[] for _ in range(self.size)]
        self._failed = False
        super().__init__()

    def send(self, rank: int, message: Any) -> None:
        while self._sending and self._sending[0].test()[0]:
            self._sending.popleft()
        self._sending.append(self._comm.isend(message, rank, DATA))

    def receive(self, rank: int) -> Any:
        while not self._inbox[rank]:
            if self._failed:
                raise _Abandoned
            if self._farewells[rank]:
                raise SolverError(f"Rank {rank} left the solve early. All ranks must make the same call.")
            self._listen()
        return super().receive(rank)

    def _open(self) -> None:
        self._comm = self._comm.Dup()

    def _close(self, error: BaseException | None) -> None:
        own = None if isinstance(error, _Abandoned) else error
        for count in (1, 2):  # The second farewell tells of a Ctrl-C that came while waiting for the slowest rank.
            for rank in range(self.size):
                self._sending.append(self._comm.isend(self._relayed(own), rank, FAREWELL))
            while any(len(heard) < count for heard in self._farewells):
                self._listen()
        for request in self._sending:
            request.wait()
        self._comm.Free()
        failures = [last for _, last in self._farewells if last is not None]
        interrupts = [failure for failure in failures if isinstance(failure, KeyboardInterrupt)]
        if failures and (own is None or (interrupts and not isinstance(own, KeyboardInterrupt))):
            raise (interrupts or failures)[0] from own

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
            self._farewells[rank].append(failure := waiting.recv())
            self._failed |= failure is not None
        else:
            self._inbox[rank].append(waiting.recv())

    def _relayed(self, error: BaseException | None) -> BaseException | None:
        if self.interrupts.raised is not None:
            return KeyboardInterrupt(f"Rank {self.rank} was interrupted.")
        if error is None:
            return None
        kind = next((kind for kind in RELAYED if isinstance(error, kind)), RuntimeError)
        return kind(f"Rank {self.rank} failed with {type(error).__name__}: {error}")
