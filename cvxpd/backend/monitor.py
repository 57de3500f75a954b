"""Watching a solve: the verbose log, the history and the user's callback."""

from collections.abc import Callable
from dataclasses import replace
from functools import cache, partial
from textwrap import fill
from time import perf_counter
from typing import Any

import numpy as np

from cvxpd.backend.history import History
from cvxpd.backend.options import Options
from cvxpd.engine.driver.run import Run
from cvxpd.engine.methods.base import Step
from cvxpd.engine.report import Iterate, Progress, with_family
from cvxpd.engine.termination.results import Residuals

HEADER = f"{'iteration':>10}{'objective':>15}{'primal':>11}{'dual':>11}{'gap':>11}{'stage':>7}{'seconds':>10}"
#: The log gets a row whenever the iterations have doubled or this many seconds have passed.
PAUSE = 1.0


class Monitor:
    """The driver's Observer.

    `as_seen` turns the form's objective into the user's, and `values` a candidate into the user's variables' values.
    """

    def __init__(
        self, options: Options, verbose: bool, as_seen: Callable[[float], float], values: Callable[[Any], dict]
    ) -> None:
        self.options, self.verbose, self.as_seen, self.values = options, verbose, as_seen, values
        self.is_watching = bool(verbose or options.history or options.callback is not None)
        self.started = perf_counter()
        self._history = History()
        #: The number that the present run's first stage gets.
        self._first_stage = 0
        self._latest: Progress | None = None
        self._logged_iteration, self._logged_at = 0, self.started
        self._logged_method: str | None = None

    @property
    def history(self) -> list[Progress]:
        return self._history.records()

    @property
    def wants_all(self) -> bool:
        """A history and a callback see every iterate. The log asks for one if it has printed nothing for a PAUSE."""
        if self.options.history or self.options.callback is not None:
            return True
        return self._latest is not None and self._log_is_silent()

    def begin(self, run: Run) -> None:
        self._run = run
        self._first_stage = self._latest.stage + 1 if self._latest else 0
        if self.verbose:
            method, reason = run.attempt.method, run.attempt.reason
            self._logged_iteration, self._logged_method = 0, run.methods[0]
            name = with_family(self._logged_method, method.algorithm.name)
            opening = f"{name} on the {method.form} form, {method.manner}, because {reason}"
            print(fill(opening, len(HEADER)), HEADER, sep="\n", flush=True)

    def __call__(self, iteration: int, step: Step, candidate: object, residuals: Residuals) -> bool:
        if not self.is_watching:
            return False
        progress = self._latest = Progress(
            iteration=iteration,
            seconds=perf_counter() - self.started,
            objective=self.as_seen(residuals.objective),
            primal_residual=residuals.primal,
            dual_residual=residuals.dual,
            gap=residuals.gap,
            method=self._run.methods[-1],
            algorithm=self._run.attempt.method.algorithm.name,
            stage=self._first_stage + step.stage,
            smoothing=step.smoothing,
            rounds=step.rounds,
            total_rounds=step.total_rounds,
        )
        iterate = self._iterate(candidate) if self.options.iterates else None
        if self.options.history:
            self._history.add(progress, iterate)
        if self.verbose:
            self._log(progress, last=residuals.error <= 1 or iteration == self.options.settings.max_iter)
        if self.options.callback is None:
            return False
        answer = self.options.callback(
            replace(progress, _iterate=iterate or _Deferred(partial(self._iterate, candidate)))
        )
        return answer is True or answer is np.True_  # Not whatever a one-line callback happens to return.

    def _iterate(self, candidate: object) -> Iterate:
        return {(variable.id, variable.name()): value for variable, value in self.values(candidate).items()}

    def _log_is_silent(self) -> bool:
        return self.verbose and perf_counter() >= self._logged_at + PAUSE

    def _log(self, progress: Progress, last: bool) -> None:
        if progress.method != self._logged_method:
            print(f"{progress.method} takes over", flush=True)
            self._logged_method = progress.method
        if last or progress.iteration >= 2 * self._logged_iteration or self._log_is_silent():
            self._logged_iteration, self._logged_at = progress.iteration, perf_counter()
            residuals = f"{progress.primal_residual:11.2e}{progress.dual_residual:11.2e}{progress.gap:11.2e}"
            print(
                f"{progress.iteration:10}{progress.objective:15.6e}{residuals}{progress.stage:7}{progress.seconds:10.3f}",
                flush=True,
            )


class _Deferred:
    """An iterate that is worked out when it is first asked for, or pickled."""

    def __init__(self, work_out: Callable[[], Iterate]) -> None:
        self._work_out = cache(work_out)

    def __call__(self) -> Iterate:
        return self._work_out()

    def __reduce__(self) -> tuple[type, tuple[Iterate]]:
        return dict, (self(),)
