"""What a solve tells about itself."""

from collections.abc import Callable
from dataclasses import dataclass, field
from textwrap import fill
from typing import Any

#: The variables' values, each under its variable's id and name.
Iterate = dict[tuple[int, str], Any]


def with_family(method: str | None, algorithm: str) -> str:
    """The method's name, and that of its family if it differs."""
    return algorithm if method in (None, algorithm) else f"{method} ({algorithm} family)"


class _Stored:
    def __setstate__(self, state: dict[str, Any]) -> None:
        """Pickles from before `method` or `total_rounds` existed load with None."""
        vars(self).update({"method": None, "total_rounds": None} | state)


@dataclass(frozen=True)
class Progress(_Stored):
    """One iterate, as `history` keeps it and as `callback` sees it. Residuals and the gap are in the user's units."""

    iteration: int
    seconds: float
    objective: float
    primal_residual: float
    dual_residual: float
    gap: float
    #: The family of `method`.
    algorithm: str
    #: Counted from zero, and on through any handover to another method.
    stage: int
    #: The homotopy method's mu, and NaN for the others.
    smoothing: float
    #: On a network, the exchanges between neighbours so far.
    rounds: int | None = None
    _iterate: Iterate | Callable[[], Iterate] | None = field(default=None, repr=False, compare=False)
    #: The method that took this step.
    method: str | None = None
    #: On a network, `rounds` and the rounds of the reductions so far, except those that only serve to watch the solve.
    total_rounds: int | None = None

    def value_of(self, variable: Any) -> Any:
        """The value that a variable, or the variable of this name, has at this iterate."""
        iterate = self._iterate() if callable(self._iterate) else self._iterate
        if iterate is None:
            raise ValueError("This history holds no iterates. Solve with history='iterates'.")
        if isinstance(variable, str):
            found = [key for key in iterate if key[1] == variable]
        elif hasattr(variable, "id") and not getattr(variable, "args", True):
            found = [key for key in [(variable.id, variable.name())] if key in iterate]
        else:
            raise TypeError(f"value_of takes a Variable or its name, not {type(variable).__name__}.")
        if len(found) != 1:
            name = variable if isinstance(variable, str) else variable.name()
            raise ValueError(f"The solve had {len(found)} variables that match {name!r}. Pass one of its Variables.")
        return iterate[found[0]]


@dataclass(frozen=True, kw_only=True, repr=False)
class Report(_Stored):
    """The account of one solve, found in `problem.solver_stats.extra_stats`."""

    status: str
    value: float
    num_iters: int
    #: "linear" or "composite".
    form: str
    #: The method that took the last step, such as "admm" or "lbfgs".
    method: str | None = None
    #: Its family, which is what `algorithm=` selects, and its metric.
    algorithm: str
    metric: str
    primal_residual: float
    dual_residual: float
    gap: float
    #: Why each method ran, and why the solve stopped.
    message: str
    compile_time: float
    solve_time: float
    history: list[Progress] = field(default_factory=list)
    #: On a network: the whole cost in rounds, which is `rounds` and those spent in waiting for the `reductions`.
    total_rounds: int | None = None
    #: On a network: the exchanges between neighbours, and the times that all waited for a sum over the whole network.
    rounds: int | None = None
    reductions: int | None = None
    #: On a network: the bytes that crossed edges, and each node's own copy of the shared variable.
    bytes_sent: int | None = None
    local: dict[Any, Any] | None = None

    def __repr__(self) -> str:
        name = with_family(self.method, self.algorithm)
        lines = {
            "status": self.status,
            "value": f"{self.value:.8g}",
            "method": f"{name} on the {self.form} form, in the {self.metric} metric",
            "iterations": f"{self.num_iters:,}",
            "network": self._traffic(),
            "residuals": f"primal {self.primal_residual:.1e}, dual {self.dual_residual:.1e}, gap {self.gap:.1e}",
            "time": f"{self.compile_time:.3f} s to compile, {self.solve_time:.3f} s to solve",
            "history": f"{len(self.history):,} records" if self.history else "",
            "message": self.message,
        }
        return "\n".join(
            fill(text, 100, initial_indent=f"{label:12}", subsequent_indent=" " * 12)
            for label, text in lines.items()
            if text
        )

    def _traffic(self) -> str:
        if self.rounds is None or self.total_rounds is None:
            counts = {"rounds": self.rounds, "bytes sent": self.bytes_sent, "reductions": self.reductions}
            return ", ".join(f"{count:,} {what}" for what, count in counts.items() if count is not None)
        waits = f"{self.total_rounds - self.rounds:,} of them in waiting for {self.reductions:,} reductions"
        return f"{self.total_rounds:,} rounds, {waits}, and {self.bytes_sent:,} bytes sent"
