"""What lets new values of Parameters go through an earlier shaping.

Shaping keeps structure and numbers apart. The structure is index arrays, and looks at numbers only through `Decisions`.
So while the table keeps its pattern and each decision its outcome, a fresh shaping would find the same structure, and
only the numbers are worked out again. `Parts` then keeps each object of the form whose numbers have stayed the same.
"""

from collections.abc import Callable, Hashable
from typing import Any, TypeVar

from cvxpd.canon.comparison import shared
from cvxpd.linalg.entrywise import same

T = TypeVar("T")


class Decisions:
    """The tests that were made on some numbers, with their outcomes."""

    def __init__(self) -> None:
        self._made: list[tuple[Callable[..., Any], tuple[Any, ...], Any]] = []

    def make(self, test: Callable[..., T], numbers: object, *structure: Any) -> T:
        """The outcome of test(numbers, *structure), which must not be changed."""
        outcome = test(numbers, *structure)
        self._made.append((test, structure, outcome))
        return outcome

    def hold_for(self, numbers: object) -> bool:
        """They are made again in order, so each may rely on the outcomes before it."""
        for test, structure, outcome in self._made:  # noqa: SIM110
            if not same(test(numbers, *structure), outcome):
                return False
        return True


class Parts:
    """Makes the parts of a form, and takes those that would be the same from an earlier one."""

    def __init__(self, earlier: "Parts | None") -> None:
        self._made: dict[Hashable, tuple[tuple[Any, ...], Any]] = dict(earlier._made) if earlier else {}

    def make(self, name: Hashable, constructor: Callable[..., T], *arguments: Any) -> T:
        """constructor(*arguments), or the earlier part of this name. A new part has the earlier's equal arguments."""
        old, part = self._made.get(name, (None, None))
        arguments = shared(arguments, old)
        if arguments is not old:
            part = constructor(*arguments)
            self._made[name] = arguments, part
        return part  # type: ignore[return-value]
