"""How the processes of one solve reach each other. Nothing above this file knows whether there are several."""

import os
import signal
import threading
from collections import deque
from collections.abc import Iterator
from contextlib import contextmanager
from typing import Any


class Interrupts:
    """Ctrl-C, held back so that it cannot interrupt a message or a write-back, or stop one rank alone.

    The program's own handler still runs at once. Only what it raises is held, so one that returns stops nothing.
    """

    def __init__(self) -> None:
        #: What the handler raised. It is kept even if it was let through, in case something swallows it.
        self.raised: BaseException | None = None
        self._allowed = False
        self._handler: Any = None
        self._process = os.getpid()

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
        if os.getpid() != self._process:  # A forked child inherits the handler, and has no solve to release it.
            self._handler(number, frame)
            return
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
    """The in-process transport: one rank, which sends only to itself.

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
        """An all-gather: what each rank passed to this call."""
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
