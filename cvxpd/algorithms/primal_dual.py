"""The primal-dual hybrid gradient method (PDHG), which is Chebyshev-accelerated when its metric is.

J. H. Seidman, M. Fazlyab, G. J. Pappas and V. M. Preciado, "A Chebyshev-accelerated primal-dual method for
distributed optimization".
"""

from collections.abc import Iterator
from itertools import count

from cvxpd.algorithms.saddle import Saddle
from cvxpd.linalg.arrays import Array, along
from cvxpd.linalg.entrywise import anchored


def dual_step(problem: Saddle, alpha: float, rho: float) -> float:
    """Equation (17): the largest beta that Theorem 1 allows."""
    return (1 / alpha - problem.lipschitz) / problem.norm - rho


def primal_dual(problem: Saddle, x: Array, nu: Array, alpha: float, rho: float = 0.0) -> Iterator[tuple[Array, Array]]:
    """Equations (22): Algorithm 1 if G is the Laplacian, and Algorithm 2 if it is the polynomial P_K(c2 L)."""
    beta = dual_step(problem, alpha, rho)
    while True:
        previous, x = x, problem.minimise(x, nu, 1 / alpha)
        nu = problem.ascend(nu, along(previous, x, 2 + rho / beta), beta)
        yield x, nu


def anchored_primal_dual(problem: Saddle, x: Array, nu: Array, alpha: float) -> Iterator[tuple[Array, Array]]:
    """Halpern's iteration: the over-relaxed step, averaged with the start, which has the weight 1 / (t + 2)."""
    first_x, first_nu = x, nu
    relaxation = 1.5 if problem.lipschitz else 2.0
    for t in count():
        new_x, new_nu = next(primal_dual(problem, x, nu, alpha))
        yield new_x, new_nu
        x = anchored(x, new_x, first_x, relaxation, 1 / (t + 2))
        nu = anchored(nu, new_nu, first_nu, relaxation, 1 / (t + 2))


def relaxed_primal_dual(problem: Saddle, x: Array, nu: Array, alpha: float) -> Iterator[tuple[Array, Array]]:
    """The same step, over-relaxed. That converges for factors below 2, or below 1.5 with a gradient step."""
    relaxation = 1.4 if problem.lipschitz else 1.8
    while True:
        new_x, new_nu = next(primal_dual(problem, x, nu, alpha))
        yield new_x, new_nu
        x, nu = along(x, new_x, relaxation), along(nu, new_nu, relaxation)
