"""A linear form as a saddle problem, in any metric.

Every metric remembers the last proximal steps that it took, because they hold the subgradients that the stopping
test needs.
"""

from abc import abstractmethod
from collections.abc import Callable

import numpy as np

from cvxpd.algorithms.saddle import Saddle
from cvxpd.engine.metrics.penalty.update import PRIMAL_WEIGHT_STEP, RANGE
from cvxpd.forms import LinearForm, Point
from cvxpd.functions.block import Block
from cvxpd.functions.separable import Separable
from cvxpd.linalg.arrays import Array, Index, as_slice, one_if_alike
from cvxpd.runtime.caching import cached_property


class Proximal:
    """The prox of a function in multiples of fixed weights, with the subgradient that its last call found."""

    def __init__(self, function: Separable, weights: Array, sign: float = 1.0) -> None:
        self.function, self.weights = function, weights
        self._sign = sign
        self._mu = np.nan

    def __call__(self, centre: Array, gradient: Array, mu: float) -> Array:
        """The minimiser of function(u) + sign * gradient'u + mu/2 |u - centre|^2. It keeps its arguments uncopied."""
        if mu != self._mu:
            self._mu = mu
            self._penalty = mu * self.weights
            self._descent = self.function.descent(1 / self._penalty, self._sign / one_if_alike(self._penalty))
        self._last = centre, gradient
        self.u = self._descent(centre, gradient)
        return self.u

    def subgradient(self) -> Array:
        return self._descent.subgradient(*self._last, self.u, self._penalty)


class DualProximal:
    """The prox of the conjugate h*, at y + mu * weights * rows.

    By Moreau's identity that is the subgradient which the prox of h finds. Some functions give it more quickly.
    """

    def __init__(self, function: Separable, weights: Array) -> None:
        self._proximal = Proximal(function, weights, sign=-1.0)
        self._mu = np.nan

    def __call__(self, rows: Array, y: Array, mu: float) -> Array:
        self._last = rows, y, mu
        if mu != self._mu:
            self._mu = mu
            step = 1 / (mu * self._proximal.weights)
            self._ascent = self._proximal.function.ascent(step) or self._ascent_by_parts(step, mu)
        if self._ascent:
            return self._ascent(y, rows)
        self._proximal(rows, y, mu)
        return self._proximal.subgradient()

    def pair(self) -> tuple[Array, Array]:
        """The last call's minimiser and subgradient."""
        if self._ascent:  # The conjugate's prox found no minimiser.
            self._proximal(*self._last)
        return self._proximal.u, self._proximal.subgradient()

    def _ascent_by_parts(self, step: Array, mu: float) -> Callable[[Array, Array], Array] | None:
        """The main block's own quick ascent, with the other rows apart, as for a total variation beside a data term."""
        block = self._main_block
        if block is None or not (of_block := block.function.ascent_with(1 / block.read(step), block.weight)):
            return None
        others, of_others = self._other_rows

        def ascend(y: Array, rows: Array) -> Array:
            new = np.empty(y.size)
            block.write(new, of_block(block.read(y), block.read(rows)))
            new[others] = of_others(rows[others], y[others], mu)
            return new

        return ascend

    @cached_property
    def _main_block(self) -> Block | None:
        """A block that has most of the rows, with no scale or shift, and is all that acts on them."""
        function = self._proximal.function
        for block in function.blocks:
            if function.size / 2 < block.entries < function.size and block.scale is None and block.shift is None:
                other_terms = function.cost, function.curvature, function.boxed
                return None if any(block.read(terms).any() for terms in other_terms) else block
        return None

    @cached_property
    def _other_rows(self) -> tuple[Index, "DualProximal"]:
        function = self._proximal.function
        others = np.flatnonzero(~function.covered(lambda block: block is self._main_block))
        return as_slice(others), DualProximal(function.only(others), self._proximal.weights[others])


class Metric(Saddle):
    """The Saddle of the algorithms, with the maps between its vectors and the form's points."""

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
        """The latest iterate as a point of the form."""
        return Point.of(self.primal.u, self.primal.subgradient(), self.form.n)

    def refit(self) -> None:
        """Between stages, a metric may fit its weights to the last iterate."""

    def rebalanced(self, weight: float, primal_move: Array, dual_move: Array) -> float:
        """The next primal weight: the geometric mean of this one and |dual move| / |primal move|, within limits."""
        primal = self.primal_distance(primal_move)
        dual = self.norm**0.5 * self.dual_distance(dual_move)
        change = np.sqrt((dual + 1e-150) / (weight * primal + 1e-150))
        return float(np.clip(weight * np.clip(change, 1 / PRIMAL_WEIGHT_STEP, PRIMAL_WEIGHT_STEP), 1 / RANGE, RANGE))

    def primal_distance(self, change: Array) -> float:
        return float(np.sqrt(change**2 @ self.primal.weights))
