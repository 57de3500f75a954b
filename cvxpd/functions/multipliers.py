"""A safeguarded secant method for the multipliers of many independent constraints at once."""

from collections.abc import Callable

import numpy as np

from cvxpd.kernels.kernel import entrywise
from cvxpd.kernels.types import Marks
from cvxpd.linalg.arrays import Array, clipped

#: Maps some constraints and their multipliers to the violations, and to the sizes against which those are judged.
#: An infinite violation only says on which side the root lies.
Violation = Callable[[Array, Array], tuple[Array, Array]]

#: The multiplier of a slack constraint, and of one that no multiplier satisfies.
FLOOR, CAP = 1e-100, 1e100
#: A violation counts as zero below this share of its size.
TOLERANCE = 1e-12
#: The relative width at which a bracket is closed.
RESOLUTION = 1e-13
MAX_EVALUATIONS = 200


class MultiplierSearch:
    """Finds where non-increasing violations reach zero, starting from the previous call's roots and slopes.

    Steps follow the secant through the latest point and the best earlier one. When a secant step leaves the bracket
    or fails to halve the violation, the next step bisects the logarithm instead. It stays within a factor `reach` of
    the last active multiplier, and `reach` is squared each time, so near and far roots are both bracketed quickly.
    """

    def __init__(self, count: int) -> None:
        self.roots = np.full(count, FLOOR)
        self._anchors = np.ones(count)
        self._slopes = np.full(count, np.nan)

    def run(self, violation: Violation) -> None:
        """Update `roots`. The last evaluation of each constraint is at its root."""
        pending: Array = np.arange(self.roots.size)
        # The state is the secant's slope, and then lower, upper, best, best_gap, goal and reach of `_search_step`.
        start = np.multiply.outer((0, np.inf, np.nan, np.inf, np.inf, 4), np.ones(pending.size))
        state = [self._slopes.copy(), *start]
        x, anchors = self.roots.copy(), self._anchors
        for _ in range(MAX_EVALUATIONS):
            gap, size = violation(pending, x)
            self.roots[pending] = x
            slope = state[0]
            unsolved, x, *state = _search_step(x, gap, size, anchors, *state)
            if (count := np.count_nonzero(unsolved)) < pending.size:
                self._slopes[pending] = slope
                if not count:
                    break
                pending, x, anchors, *state = (part[unsolved] for part in (pending, x, anchors, *state))
        self._anchors = np.where((self.roots > FLOOR) & (self.roots < CAP), self.roots, self._anchors)


@entrywise
def _search_step(
    x: Array,
    gap: Array,
    size: Array,
    anchor: Array,
    slope: Array,
    lower: Array,
    upper: Array,
    best: Array,
    best_gap: Array,
    goal: Array,
    reach: Array,
) -> tuple[Marks, Array, Array, Array, Array, Array, Array, Array, Array]:
    """Whether x is not yet the root, the next x, and the new state from `slope` on.

    [lower, upper] is the bracket, and `best` the point with the least violation so far. A secant step is taken only
    while the violation is at most `goal`.
    """
    error, violated = np.abs(gap), gap > 0
    lower, upper = np.where(violated, x, lower), np.where(violated, upper, x)
    closed = upper <= lower * (1 + RESOLUTION)
    unsolved = np.where(violated, x < CAP, (x > FLOOR) & ~closed) & ((error > TOLERANCE * size) | (error == np.inf))

    secant = (gap - best_gap) / (x - best)
    slope = np.where((secant < 0) & (secant > -np.inf), secant, slope)
    improved = error <= np.abs(best_gap)
    best, best_gap = np.where(improved, x, best), np.where(improved, gap, best_gap)
    move = np.maximum(np.abs(best_gap / slope), 0.5 * RESOLUTION * best)
    x = np.maximum(best + np.copysign(move, best_gap), FLOOR)
    x = np.where(np.abs(x / upper - 1) < 0.5 * RESOLUTION, (1 - 0.5 * RESOLUTION) * upper, x)

    trusted = (lower < x) & (x < upper) & (error <= goal)
    anchor = clipped(anchor, lower, upper)
    middle = clipped(np.sqrt(lower * upper), anchor / reach, anchor * reach)
    x = clipped(np.where(trusted, x, np.where(closed, upper, middle)), FLOOR, CAP)
    goal, reach = np.where(trusted, 0.5 * np.abs(best_gap), np.inf), np.where(trusted, reach, reach * reach)
    return unsolved, x, slope, lower, upper, best, best_gap, goal, reach
