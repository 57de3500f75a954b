"""The solver's name."""

from typing import Any

PDHOMOTOPY = "PDHOMOTOPY"


def is_ours(solver: Any) -> bool:
    return isinstance(solver, str) and solver.upper() == PDHOMOTOPY
