"""Block principal pivoting, for a positive definite quadratic plus kinks and bounds on single variables.

A guess says which variables are held at a kink or bound, and on which linear piece each other one lies. One linear
solve gives the minimiser u under that guess. If a proximal gradient step leaves u where it is, the guess is right, and
otherwise that step is the next guess.

J. J. Judice and F. M. Pires, "A block principal pivoting algorithm for large-scale strictly monotone linear
complementarity problems", Comput. Oper. Res. 21, 1994.
"""

import cython
from cython.cimports.cvxpd.core.c import Size, Vector, Void, larger
from cython.cimports.cvxpd.core.storage import empty
from cython.cimports.cvxpd.core.vectors import add_multiple, copy, dot
from cython.cimports.cvxpd.functions.separable import plain_gradient_at
from cython.cimports.libc.math import fabs, sqrt
from cython.cimports.scipy.linalg.cython_lapack import dposv
from numpy.linalg import LinAlgError

from cvxpd.core.storage import Storage
from cvxpd.functions.piecewise_linear import PiecewiseLinear
from cvxpd.functions.separable import Separable
from cvxpd.linalg.arrays import Array

#: The prox that checks a guess has steps this many times shorter on held variables, and longer on free ones.
STEP_RATIO = cython.declare(cython.double, 1e3)
#: After this many corrections in a row that leave no fewer wrong guesses, only one is corrected at a time.
BLOCK_TRIES = cython.declare(Size, 5)
#: The largest side of a matrix whose entries LAPACK's 32-bit integers can count.
LARGEST = cython.declare(Size, 46_340)


class PrincipalPivoting(Storage):
    """For a symmetric H, and a function f whose blocks are all elementwise and polyhedral."""

    def __init__(self, function: Separable, hessian: Array, most_pivots: Size) -> None:
        function.prepare()
        self.function, self.most_pivots = function, most_pivots
        kinks = PiecewiseLinear.of(function.blocks, function.lower, function.upper)
        self.size = n = function.size
        if kinks is None or n > LARGEST:
            raise ValueError(f"Pivoting takes disjoint blocks, on at most {LARGEST} variables.")
        self.kinks, self.hessian, self.matrix = kinks, self.hold(hessian, n * n), self.hold(empty(n * n), n * n)
        self.roots = self.new_vector(n)
        for i in range(n):
            self.roots[i] = sqrt(self.hessian[i * n + i])
        #: The guess: the held variables, a point on each one's piece, and the slope there of each that is free.
        self.held, self.on_piece, self.slopes = self.new_marks(n), self.new_vector(n), self.new_vector(n)
        #: The minimiser under the guess, the quadratic's gradient there, and the proximal gradient step from it.
        self.u, self.gradient, self.p = self.new_vector(n), self.new_vector(n), self.new_vector(n)
        self.free, self.steps, self.work = self.new_indices(n), self.new_vector(n), self.new_vector(n)
        self.starts, self.ends = self.new_vector(n), self.new_vector(n)

    def minimise(self, x: Vector, d: Vector, alpha: float, minimiser: Vector) -> Void:
        """Minimise d'(u - x) + alpha (u - x)'H(u - x) + f(u). Raises LinAlgError if the guesses do not settle."""
        self.start, self.d, self.mu = x, d, 2 * alpha
        copy(x, self.u, self.size)
        copy(d, self.gradient, self.size)
        for i in range(self.size):
            self.held[i] = True
        fewest_wrong, tries = self.size, BLOCK_TRIES
        for pivot in range(self.most_pivots):
            wrong = self._check_guess()
            if pivot and not wrong:
                copy(self.p, minimiser, self.size)
                return 0
            # Correcting all guesses at once can cycle. Murty's rule, which corrects only the last, is the fallback.
            if wrong < fewest_wrong or not pivot:
                fewest_wrong, tries = wrong, BLOCK_TRIES
            else:
                tries -= 1
            if tries > 0:
                self._correct_guess(0, self.size)
            else:
                self._correct_guess(self.last_wrong, self.last_wrong + 1)
            if not self._solve_guess():
                break
        with cython.gil:
            raise LinAlgError("pivoting did not settle")

    def subgradient_into(self, subgradient: Vector) -> None:
        """The subgradient of f at the last minimiser that balances the quadratic's gradient."""
        for i in range(self.size):
            self.work[i] = self.gradient[i] + plain_gradient_at(self.function, self.p, i)
        self.kinks.balance(self.p, self.work, subgradient)
        for i in range(self.size):
            subgradient[i] += plain_gradient_at(self.function, self.p, i)

    def inner(self, a: Vector, b: Vector) -> float:
        """a'Hb."""
        total = 0.0
        for i in range(self.size):
            if a[i] != 0:
                total += a[i] * dot(self.hessian + i * self.size, b, self.size)
        return total

    def _check_guess(self) -> Size:
        """Take the proximal gradient step from u to p, and count the variables that it moves.

        A short step only releases a held variable, and a long one stops a free one at the kink that it crossed.
        """
        n, u, p, roots = self.size, self.u, self.p, self.roots
        for i in range(n):
            penalty = self.mu * self.hessian[i * n + i] * (STEP_RATIO if self.held[i] else 1 / STEP_RATIO)
            self.steps[i] = 1 / (penalty + self.function.curvatures[i])
            self.work[i] = self.gradient[i] + plain_gradient_at(self.function, u, i)
        self.kinks.descend(u, self.work, 1.0, self.steps, p)
        magnitude = 0.0
        for i in range(n):
            magnitude = larger(magnitude, (fabs(self.start[i]) + fabs(u[i]) + fabs(p[i])) * roots[i])
        wrong: Size = 0
        for i in range(n):
            if fabs(p[i] - u[i]) * (STEP_RATIO if self.held[i] else 1.0) * roots[i] > 1e-9 * magnitude:
                wrong, self.last_wrong = wrong + 1, i
        return wrong

    def _correct_guess(self, first: Size, stop: Size) -> None:
        """For this range of variables, the guess becomes what p shows."""
        for i in range(first, stop):
            self.held[i], self.on_piece[i] = True, self.p[i]
        for k in range(self.kinks.face(self.p, self.free, self.work, self.starts, self.ends)):
            if first <= self.free[k] < stop:
                self.held[self.free[k]], self.slopes[self.free[k]] = False, self.work[k]

    def _solve_guess(self) -> bool:
        """One Newton step on the free variables moves u to the minimiser. False if the factorisation fails."""
        n, free, step = self.size, self.free, self.work
        count: Size = 0
        for i in range(n):
            if not self.held[i]:
                free[count], count = i, count + 1
        copy(self.on_piece, self.u, n)
        self._update_gradient()
        if not count:
            return True
        for k in range(count):
            row, column = self.hessian + free[k] * n, self.matrix + k * count
            for j in range(k, count):
                column[j] = self.mu * row[free[j]]
            column[k] += self.function.curvatures[free[k]]
            step[k] = self.gradient[free[k]] + plain_gradient_at(self.function, self.u, free[k]) + self.slopes[free[k]]
        side: cython.int = cython.cast(cython.int, count)
        one: cython.int = 1
        failure: cython.int = 0
        at_side = cython.address(side)
        dposv(b"L", at_side, cython.address(one), self.matrix, at_side, step, at_side, cython.address(failure))
        if failure:
            return False
        for k in range(count):
            self.u[free[k]] -= step[k]
        self._update_gradient()
        return True

    def _update_gradient(self) -> None:
        """gradient = d + 2 alpha H (u - x)."""
        n = self.size
        copy(self.d, self.gradient, n)
        for j in range(n):
            if self.u[j] != self.start[j]:
                add_multiple(self.mu * (self.u[j] - self.start[j]), self.hessian + j * n, self.gradient, n)
