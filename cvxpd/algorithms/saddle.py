"""The saddle-point problem on which homotopy and PDHG run."""

from typing import Protocol

from cvxpd.linalg.arrays import Array


class Saddle(Protocol):
    """The Lagrangian f(x) + g(x) + <lambda, Ax - b>, with f smooth and g proximable, and a metric M for lambda.

    Distances in x are in the problem's own weights. `dual` is lambda or nu = A'lambda, as the problem prefers:
    the methods only take linear combinations of it.
    """

    #: A bound on the norm of G = A'MA, and L_f, the Lipschitz constant of the gradient of f.
    norm: float
    lipschitz: float

    def minimise(self, centre: Array, dual: Array, mu: float) -> Array:
        """The minimiser of g(x) + <grad f(centre) + A'lambda, x> + mu/2 |x - centre|^2."""

    def ascend(self, dual: Array, x: Array, step: float) -> Array:
        """lambda + step * M (Ax - b)."""
