"""The record of one attempt: which methods took its steps, and why it was made."""

from cvxpd.engine.planning.attempts import Attempt
from cvxpd.engine.workspace import Workspace
from cvxpd.forms import Point


class Run:
    def __init__(self, attempt: Attempt, workspace: Workspace, start: Point) -> None:
        self.attempt, self._workspace, self._start = attempt, workspace, start
        self._inner_methods: list[str] = []

    def note(self, method: str) -> None:
        """An outer loop has had this method take a step."""
        if self._inner_methods[-1:] != [method]:
            self._inner_methods.append(method)

    @property
    def methods(self) -> list[str]:
        """The names of those that have taken steps, in order, or else of the one that is about to."""
        return self._inner_methods or [self.attempt.method.leading(self._workspace, self._start).name]

    def __str__(self) -> str:
        return f"{' and '.join(dict.fromkeys(self.methods))} {self.attempt.method.manner}"
