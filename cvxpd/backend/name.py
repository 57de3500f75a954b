"""The solver's name."""

from typing import Any


class _Name(str):
    """Pickled as a reference to `cvxpd.PDHOMOTOPY`, so a process that receives it imports cvxpd and has the solver."""

    def __reduce__(self) -> str:
        return "PDHOMOTOPY"


PDHOMOTOPY: str = _Name("PDHOMOTOPY")
PDHOMOTOPY.__module__ = "cvxpd"


def is_ours(solver: Any) -> bool:
    return isinstance(solver, str) and solver.upper() == PDHOMOTOPY
