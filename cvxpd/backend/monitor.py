"""Watching a solve: the verbose log, the history and the user's callback."""

from collections.abc import Callable
from time import perf_counter
from typing import Any

from cvxpd.backend.options import Options
from cvxpd.engine.dispatch import Leg
from cvxpd.engine.driver import Step
from cvxpd.engine.report import Progress
from cvxpd.engine.stopping import Residuals

HEADER = f"{'iteration':>10}{'objective':>15}{'primal':>11}{'dual':>11}{'gap':>11}{'stage':>7}{'seconds':>10}"


class Monitor:
    """The driver's Observer.

    `as_seen` turns the form's objective into the user's, and `values` a candidate into the user's variables' values.
    """

    def __init__(
        self, options: Options, verbose: bool, as_seen: Callable[[float], float], values: Callable[[Any], dict]
    ) -> None:
        self.options, self.verbose, self.as_seen = options, verbose, as_seen
        self.values = values
        self.wants_all = options.history or options.callback is not None
        self.history: list[Progress] = []
        self._started, self._algorithm = perf_counter(), ""
        self._printed = (0, 0.0)

    def begin(self, leg: Leg) -> None:
        self._algorithm = leg.algorithm.name
        if self.verbose:
            print(f"{leg.form} form, {self._algorithm} in the {leg.metric} metric: {leg.reason}\n{HEADER}")

    def __call__(self, iteration: int, step: Step, candidate: object, residuals: Residuals) -> bool:
        seconds, objective = perf_counter() - self._started, self.as_seen(residuals.objective)
        numbers = residuals.primal, residuals.dual, residuals.gap
        progress = Progress(
            iteration, seconds, objective, *numbers, self._algorithm, step.stage, step.smoothing, step.rounds
        )
        if self.options.history:
            self.history.append(progress)
        due = iteration >= 2 * self._printed[0] or seconds >= self._printed[1] + 1 or residuals.error <= 1
        if self.verbose and due:
            self._printed = iteration, seconds
            row = "".join(f"{number:11.2e}" for number in numbers)
            print(f"{iteration:10}{objective:15.6e}{row}{step.stage:7}{seconds:10.3f}", flush=True)
        return self.options.callback is not None and bool(self.options.callback(progress))
