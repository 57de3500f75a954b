"""The metrics that need only products with K: diagonal, scalar and Chebyshev."""

from copy import deepcopy

import numpy as np

from cvxpd.engine.metrics.base import DualProximal, Metric, Proximal
from cvxpd.forms import LinearForm, Point
from cvxpd.linalg.arrays import Array
from cvxpd.linalg.entrywise import inner_over
from cvxpd.linalg.operators.block_matrix import BlockMatrix, empty
from cvxpd.linalg.spectrum import Chebyshev, largest_eigenvalue, ritz_range
from cvxpd.runtime.caching import cached_property

#: The highest degree of a Chebyshev polynomial. More suits a worse conditioned K, and costs a product pair each.
MAX_DEGREE = 200
#: The squared norm that an implicit block of K is scaled to. It is that of a grid's differences, so that beside a
#: total variation neither block alone limits the step.
BLOCK_NORM = 4.0


class _MatrixFree(Metric):
    """The dual vector is lambda, and P is the smooth part, taken by gradient steps."""

    _row_steps: Array

    def _weights_beside_P(self, weights: Array, adaptive: bool) -> Array:
        """The weights on x, with `lipschitz` set to the norm of P in them. If adaptive, they rise until that is 1/2."""
        P = self.form.P
        if P is None:
            return weights
        if adaptive:
            diagonal = np.abs(P.diagonal())
            diagonal += 1e-12 * weights
            roots = diagonal**-0.5
            jacobi_norm = largest_eigenvalue(lambda v: roots * P.apply(roots * v), roots.size)
            weights = self.form.f.tie(np.maximum(weights, 2 * jacobi_norm * diagonal))
        steps = weights**-0.5
        self.lipschitz = largest_eigenvalue(lambda v: steps * P.apply(steps * v), steps.size)
        return weights

    def _gradient(self, x: Array, dual: Array) -> Array:
        """K'y + Px."""
        Ky = self.form.K.T.apply(dual)
        return Ky if self.form.P is None else Ky + self.form.P.apply(x)

    def dual_inner(self, first: Array, second: Array) -> float:
        return inner_over(first, second, self._row_steps)

    def dual_distance(self, change: Array) -> float:
        return self.dual_inner(change, change) ** 0.5


class Diagonal(_MatrixFree):
    """One step for each row. The slacks z need no steps of their own: the dual step takes the prox of h."""

    def __init__(self, form: LinearForm, weights: Array, adaptive: bool) -> None:
        self.form = form
        self._steps_of_empty_rows = weights[form.n :]
        self._fit(self._weights_beside_P(weights[: form.n], adaptive))

    def refit(self) -> None:
        """Where every variable has a curved function, such as a logarithm, its curvature there is the best weight.

        The curvature is a finite difference. Each weight moves towards it by at most a factor of two.

        Network utility maximisation needs it, and takes 3 to 4 times as many iterations without it.
        """
        f, x, weights = self.form.f, self.primal.u, self.primal.weights
        curved = f.covered(lambda block: block.function.elementwise and not block.function.polyhedral)
        if self.form.P is None and curved.all():
            curvature, dx = f.curvature.copy(), 1e-4 * x
            for block in f.blocks:
                of_block = (block.gradient(x + dx) - block.gradient(x)) / block.read(dx)
                block.write(curvature, block.read(curvature) + of_block)
            ratios = curvature / weights
            if ((ratios > 0) & (ratios < np.inf)).all():
                self._fit(weights * np.clip(ratios / np.exp(np.log(ratios).mean()), 0.5, 2.0))

    def _fit(self, weights: Array) -> None:
        """Give each row the reciprocal of its squared norm as its step, and find the norm of K in these steps."""
        form, K = self.form, self.form.K
        steps = 1 / weights
        self.primal = Proximal(form.f, weights)
        row_norms = form.h.pool(_row_norms(K, steps))
        self._row_steps = form.h.tie(np.where(row_norms > 0, 1 / row_norms, self._steps_of_empty_rows))
        roots = np.sqrt(steps)
        gram = lambda v: roots * K.T.apply(self._row_steps * K.apply(roots * v))  # noqa: E731
        self.norm = largest_eigenvalue(gram, form.n, 12) or 1.0
        self._slack = DualProximal(form.h, self._row_steps)

    def scale(self, point: Point) -> tuple[Array, Array]:
        return point.x, point.y

    def minimise(self, centre: Array, dual: Array, mu: float) -> Array:
        return self.primal(centre, self._gradient(centre, dual), mu)

    def ascend(self, dual: Array, x: Array, step: float) -> Array:
        return self._slack(self.form.rows(x), dual, step)

    def point(self) -> Point:
        z, y = self._slack.pair()
        return Point(self.primal.u, z, self.primal.subgradient(), y)


def _row_norms(K: BlockMatrix, steps: Array) -> Array:
    """The rows' squared norms. Those of an implicit block are scaled so that, divided by them, it has a fixed norm.

    The rows of a blur or a Radon transform are nearly parallel, and would otherwise shorten every other row's step.
    """
    norms = K.row_squares(steps)
    for block in K.blocks:
        if not block.operator.is_explicit and block.rows.size < K.shape[0]:
            roots = np.zeros(K.shape[0])
            roots[block.rows] = np.where(norms[block.rows] > 0, norms[block.rows], np.inf) ** -0.5
            norms[block.rows] *= _norm_squared(BlockMatrix(empty(*K.shape), (block,)), roots, steps) / BLOCK_NORM
    return norms


def _norm_squared(K: BlockMatrix, roots: Array, steps: Array) -> float:
    """Of diag(roots) K diag(steps)^(1/2), by three Lanczos steps from the ones, which suit a positive matrix."""
    return max(ritz_range(lambda v: roots * K.apply(steps * K.T.apply(roots * v)), np.sign(roots), 3)[1], 1.0)


class StronglyConvex(Diagonal):
    """The diagonal metric where f is strongly convex, so that its own curvature smooths the dual function."""

    #: The smoothing, relative to the curvature.
    mu = 1e-12

    def __init__(self, form: LinearForm, weights: Array) -> None:
        super().__init__(form, np.concatenate([form.f.tie(form.f.curvature.copy()), weights[form.n :]]), False)
        self.norm *= self.mu

    def point(self) -> Point:
        """With the x that is best for the latest multiplier, the dual residual vanishes and the gap is exact."""
        return self._best_point(self.primal)

    def preview(self) -> Point:
        """The same point, from a copy of f that has warm starts of its own."""
        return self._best_point(self._primal_for_previews)

    @cached_property
    def _primal_for_previews(self) -> Proximal:
        return Proximal(deepcopy(self.form.f), self.primal.weights)

    def _best_point(self, proximal: Proximal) -> Point:
        z, y = self._slack.pair()
        x = proximal(self.primal.u, self.form.K.T.apply(y), self.mu)
        return Point(x, z, proximal.subgradient(), y)


class Scalar(_MatrixFree):
    """G = A'A, as the papers print it, in the units of the weights."""

    def __init__(self, form: LinearForm, weights: Array, adaptive: bool) -> None:
        self.form = form
        n = form.n
        self.primal = Proximal(form.joint, np.concatenate([self._weights_beside_P(weights[:n], adaptive), weights[n:]]))
        self._steps = 1 / self.primal.weights[:n]
        self._slack_steps = np.where(form.equations, 0.0, 1 / weights[n:])
        self._row_steps = weights[n:]
        self._roots = np.sqrt(self._row_steps)
        self.norm = largest_eigenvalue(self._gram, form.m, 40) or 1.0

    def _gram(self, v: Array) -> Array:
        """A A' in equilibrated units."""
        K, v = self.form.K, self._roots * v
        return self._roots * (K.apply(self._steps * K.T.apply(v)) + self._slack_steps * v)

    def scale(self, point: Point) -> tuple[Array, Array]:
        return np.concatenate([point.x, np.clip(point.z, self.form.h.lower, self.form.h.upper)]), point.y

    def minimise(self, centre: Array, dual: Array, mu: float) -> Array:
        return self.primal(centre, np.concatenate([self._gradient(centre[: self.form.n], dual), -dual]), mu)

    def ascend(self, dual: Array, x: Array, step: float) -> Array:
        n = self.form.n
        return dual + step * self._roots * self._precondition(self._roots * (self.form.rows(x[:n]) - x[n:]))

    def _precondition(self, residual: Array) -> Array:
        return residual


class Polynomial(Scalar):
    """G = P_K(c2 A'A), the Chebyshev polynomial that brings every non-zero eigenvalue close to one."""

    def __init__(self, form: LinearForm, weights: Array, adaptive: bool, degree: int | None) -> None:
        super().__init__(form, weights, adaptive)
        in_range = self._gram(np.random.default_rng(0).standard_normal(form.m))
        high = self.norm
        low = max(_least_nonzero(self, in_range), high / MAX_DEGREE**2)
        self.polynomial = Chebyshev.fitted(min(low, high / 1.02), high, degree)
        self.norm = self.polynomial.norm

    def _precondition(self, residual: Array) -> Array:
        return self.polynomial.solve(self._gram, residual)


def _least_nonzero(metric: Scalar, start: Array) -> float:
    """The least non-zero eigenvalue of A A', by Lanczos from a vector in its range.

    Rounding brings in the null space in the end, so it stops once the estimate settles or falls to rounding level.
    """
    low = metric.norm
    for steps in (10, 30, 90, 270):
        found = ritz_range(metric._gram, start, min(steps, start.size))[0]
        if found < 1e-9 * metric.norm or found > 0.5 * low:
            break
        low = found
    return low
