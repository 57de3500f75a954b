"""The transport between the ranks of an MPI job."""

import os
from collections import deque
from time import sleep
from typing import Any

from cvxpy.error import DCPError, ParameterError, SolverError

from cvxpd.network.comm.transport import Transport

DATA, CLOSING = 0, 1
#: An error of one of these kinds keeps its kind on the other ranks, so that one `except` serves on all.
RELAYED = (ValueError, TypeError, SolverError, DCPError, ParameterError, KeyboardInterrupt)


class _Abandoned(BaseException):
    """Another rank has failed. It unwinds to the `with` statement past every `except Exception`."""


class MPITransport(Transport):
    """Messages between the ranks of an mpi4py communicator.

    Only point-to-point messages are used, so no rank can block in a collective call. A waiting rank receives from any
    other, and each rank ends by sending all a closing message with its error, if any. So every failure reaches all.
    """

    def __init__(self, comm: Any) -> None:
        if not hasattr(comm, "improbe"):
            raise TypeError(f"comm must be an mpi4py communicator, such as MPI.COMM_WORLD, not {comm!r}.")
        from mpi4py import MPI

        self._comm, self._status = comm, MPI.Status()
        self.rank, self.size = comm.Get_rank(), comm.Get_size()
        self._sending: deque = deque()
        self._closings: list[list[BaseException | None]] = [[] for _ in range(self.size)]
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
            if self._closings[rank]:
                raise SolverError(f"Rank {rank} left the solve early. All ranks must make the same call.")
            self._listen()
        return super().receive(rank)

    def _open(self) -> None:
        self._comm = self._comm.Dup()

    def _close(self, error: BaseException | None) -> None:
        local_error = None if isinstance(error, _Abandoned) else error
        # The second closing message reports a Ctrl-C that came while waiting for the slowest rank.
        for count in (1, 2):
            for rank in range(self.size):
                self._sending.append(self._comm.isend(self._relayed(local_error), rank, CLOSING))
            while any(len(closing) < count for closing in self._closings):
                self._listen()
        for request in self._sending:
            request.wait()
        self._comm.Free()
        failures = [last for _, last in self._closings if last is not None]
        interrupts = [failure for failure in failures if isinstance(failure, KeyboardInterrupt)]
        if failures and (local_error is None or (interrupts and not isinstance(local_error, KeyboardInterrupt))):
            raise (interrupts or failures)[0] from local_error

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
        if tag == CLOSING:
            self._closings[rank].append(failure := waiting.recv())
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
