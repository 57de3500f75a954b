"""A linear form as a saddle problem, in any metric.

Every metric remembers the last proximal steps that it took, because they hold the subgradients that the stopping
test needs.
"""

from abc import abstractmethod

import numpy as np

from cvxpd.algorithms.saddle import Saddle
from cvxpd.engine.metrics.penalty.update import PRIMAL_WEIGHT_STEP, RANGE
from cvxpd.forms import LinearForm, Point
from cvxpd.functions.separable import Separable, stepped
from cvxpd.kernels.kernel import entrywise
from cvxpd.linalg.arrays import Array, one_if_alike


class Proximal:
    """The prox of a function in multiples of fixed weights, with the subgradient that its last call found."""

    def __init__(self, function: Separable, weights: Array, sign: float = 1.0) -> None:
        self.function, self.weights, self._sign = function, weights, sign
        self._mu = np.nan

    def __call__(self, centre: Array, slope: Array, mu: float) -> Array:
        """The minimiser of function(u) + sign * slope'u + mu/2 |u - centre|^2. Its arguments must stay as they are."""
        if mu != self._mu:
            self._mu, self._stiffness = mu, one_if_alike(stiffness := mu * self.weights)
            self._rate = self._sign / self._stiffness
            self._descent = self.function.descent(1 / stiffness, self._rate)
        self._last = centre, self._rate, slope
        self.u = self._descent(centre, slope)
        return self.u

    def subgradient(self) -> Array:
        return _subgradient(*self._last, self.u, self._stiffness)


class DualProximal:
    """The same step for the sake of its subgradient, which may be quicker to find than the minimiser is."""

    def __init__(self, function: Separable, weights: Array) -> None:
        self._proximal, self._mu = Proximal(function, weights, sign=-1.0), np.nan

    def __call__(self, rows: Array, y: Array, mu: float) -> Array:
        self._last = rows, y, mu
        if mu != self._mu:
            self._mu, self._ascent = mu, self._proximal.function.ascent(1 / (mu * self._proximal.weights))
        if self._ascent:
            return self._ascent(y, rows)
        self._proximal(rows, y, mu)
        return self._proximal.subgradient()

    def pair(self) -> tuple[Array, Array]:
        """The last call's minimiser and subgradient."""
        if self._ascent:  # That found no minimiser.
            self._proximal(*self._last)
        return self._proximal.u, self._proximal.subgradient()


@entrywise
def _subgradient(centre: Array, rate: Array | float, slope: Array, u: Array, stiffness: Array | float) -> Array:
    return stiffness * (stepped(centre, rate, slope) - u)


class Metric(Saddle):
    """The Saddle of the algorithms, and the way between its vectors and the form's points."""

    norm: float = 1.0
    lipschitz: float = 0.0
    form: LinearForm
    primal: Proximal

    @abstractmethod
    def scale(self, point: Point) -> tuple[Array, Array]:
        """The primal and dual vectors that continue from this point."""

    @abstractmethod
    def dual_distance(self, change: Array) -> float:
        """The length of a change of the dual vector, in the metric's norm or one near it."""

    def point(self) -> Point:
        return Point.of(self.primal.u, self.primal.subgradient(), self.form.n)

    def refit(self) -> None:
        """Between stages, a metric may learn from the last iterate."""

    def rebalanced(self, level: float, primal_move: Array, dual_move: Array) -> float:
        """Halfway, on a logarithmic scale, to the ratio of dual to primal movement."""
        primal, dual = self.primal_distance(primal_move), self.norm**0.5 * self.dual_distance(dual_move)
        change = np.sqrt((dual + 1e-150) / (level * primal + 1e-150))
        return float(np.clip(level * np.clip(change, 1 / PRIMAL_WEIGHT_STEP, PRIMAL_WEIGHT_STEP), 1 / RANGE, RANGE))

    def primal_distance(self, change: Array) -> float:
        return float(np.sqrt(change**2 @ self.primal.weights))
