"""When the stopping test and the infeasibility check run, and when a run has stalled.

All of it depends on iteration counts and on the errors of earlier tests alone, never on a clock or an observer. An
error is the worst ratio of a residual to its tolerance, so that a point passes at 1.
"""

from bisect import bisect

import cython
from cython.cimports.cvxpd.core.c import Size, clip
from cython.cimports.libc.math import INFINITY, log

#: Below this error one good stage may be enough, so the end of each is tested.
NEAR = cython.declare(cython.double, 1e3)
#: A method that knows its residual asks for a test once it foresees this error. More risks a vain test, and less a
#: vain step.
NEARLY = cython.declare(cython.double, 1.5)
#: However slow its progress, it asks after this many iterations, or this share of all so far if that is more.
LONGEST, SHARE = 15, 0.2
#: A run that was below this error after a third of its iterations has levelled off, whatever its recent rate says.
PLATEAU = cython.declare(cython.double, 5.0)


class CheckSchedule:
    """The driver's schedule. A test costs about as much as an iteration, so it runs when it is likely to pass."""

    def __init__(self) -> None:
        self._next_test = 1
        self._last_test, self._last_error = 0, INFINITY
        self._last_infeasibility_check = 0

    def wait(self, iteration: Size, ends_stage: bool) -> Size:
        """The iterations from this one until a test is due.

        One at the end of a stage may save the next factorisation, and so is worth having a little early.
        """
        if not ends_stage:
            return self._next_test - iteration
        return 0 if self._last_error < NEAR else self._next_test - 2 - iteration

    def record(self, iteration: Size, error: float) -> None:
        """Put the next test where the linear rate between the last two reaches an error of 1.

        The wait is kept between 40% and 100% of a fifth of the iterations so far, itself kept between 10 and 100.
        """
        longest = max(10.0, min(iteration / 5.0, 100.0))
        wait = longest
        if 0 < error < self._last_error < INFINITY:
            wait = (iteration - self._last_test) * log(error) / log(self._last_error / error)
        self._last_test, self._last_error = iteration, error
        self.test_at(iteration + cython.cast(Size, clip(wait, 0.4 * longest, longest)))

    def test_at(self, iteration: Size) -> None:
        self._next_test = iteration

    def takes_infeasibility_check(self, iteration: Size) -> bool:
        """Whether one is due, which it is each time that the iterations have grown by a quarter, and by 20."""
        last = self._last_infeasibility_check
        if iteration < max(1.25 * last, last + 20):
            return False
        self._last_infeasibility_check = iteration
        return True


class ResidualSchedule:
    """For a method that knows the size of its residual. The error is taken to be a constant multiple of that."""

    def __init__(self) -> None:
        self._iteration = 0
        self._residual = 0.0
        #: A test is due below this residual, or at this iteration.
        self._goal, self._deadline = 0.0, 0

    def due(self, residual: float) -> bool:
        """To be called at every iteration."""
        self._iteration += 1
        self._residual = residual
        return residual < self._goal or self._iteration >= self._deadline

    def set_residuals(self, primal_error: float, dual_error: float) -> None:
        """Learn the multiple from a test of the latest iterate."""
        self._goal = self._residual * NEARLY / max(primal_error, dual_error, 2 * NEARLY)
        self._deadline = self._iteration + max(LONGEST, int(SHARE * self._iteration))


class StallDetector:
    """Says when a run should hand over to the next method."""

    def __init__(self, budget: float) -> None:
        """The budget bounds the iterations that the rate of progress predicts."""
        self._budget = budget
        self.least_error = INFINITY
        #: The iteration of each test, and the least error until then.
        self._trend: list[tuple[float, float]] = []

    def record(self, iteration: Size, error: float) -> None:
        self.least_error = min(self.least_error, error)
        self._trend.append((iteration, self.least_error))

    def has_stalled(self, iteration: Size) -> bool:
        if iteration < self._budget / 4:
            return False
        return self._trend_at(iteration / 3.0)[1] < PLATEAU or self._iterations_left(iteration) > self._budget

    def _trend_at(self, iteration: float) -> tuple[float, float]:
        return self._trend[max(0, bisect(self._trend, (iteration, INFINITY)) - 1)]

    def _iterations_left(self, iteration: Size) -> float:
        """How many more the linear rate over the later half of the run would take to reach an error of 1/2."""
        then, error = self._trend_at(iteration / 2.0)
        gain = log(error / self.least_error) if self.least_error < error < INFINITY else 0.0
        return (iteration - then) * log(2 * self.least_error) / gain if gain else INFINITY
