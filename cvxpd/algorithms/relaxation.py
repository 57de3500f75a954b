"""Updates for a fixed-point iteration whose plain step is v + r: over-relaxation, and Anderson acceleration.

D. G. Anderson, "Iterative procedures for nonlinear integral equations", J. ACM 12, 1965.
"""

import cython
from cython.cimports.cvxpd.core.c import Size, Vector, Vectorised
from cython.cimports.cvxpd.core.vectors import add_multiple, clear, copy, dot
from cython.cimports.libc.math import sqrt

from cvxpd.core.storage import Storage

#: Douglas-Rachford splitting converges for any factor below 2. Larger ones are quicker until they overshoot.
RELAXATION = cython.declare(cython.double, 1.5)
#: A ridge of this share of |move|^2 keeps Anderson's coefficients below 50. More would also slow good extrapolations.
RIDGE = 1e-4
#: The history is read in strips of so many entries, so that the vector which meets all its rows stays in the cache.
#: The loops over strips repeat the number, since a `range` in C needs its step as a literal.
STRIP = cython.declare(Size, 2048)


class Relaxed(Storage):
    """v + 1.5 r, or v + r if r has a negative inner product with the last residual, which shows an overshoot."""

    def __init__(self, size: Size) -> None:
        self.size, self.last, self.has_last = size, self.new_scratch(size), False

    def step(self, v: Vector, residual: Vector, weights: Vector) -> None:
        inner_product = 0.0
        if self.has_last:
            _inner_product(self.last, residual, weights, self.size, cython.address(inner_product))
        _move(1.0 if inner_product < 0 else RELAXATION, residual, v, self.last, self.size)
        self.has_last = True

    def step_by(self, v: Vector, residual: Vector, factors: Vector) -> None:
        """A step with a given factor for each entry."""
        for i in range(self.size):
            v[i] += factors[i] * residual[i]
        copy(residual, self.last, self.size)
        self.has_last = True


class Anderson(Storage):
    """Type-II Anderson acceleration of the relaxed step.

    A step has the point v + 1.5 r, and the move 1.5 r times the square roots of the weights. With the differences
    between successive points and moves as the rows of dP and dM, it goes to point - dP'c, where c minimises
    |move - dM'c|^2 + ridge |c|^2. An extrapolation after which the move has grown is taken back and the memory is
    cleared, so the moves fall at least as in the relaxed iteration.
    """

    def __init__(self, size: Size, capacity: Size, regularised: bool) -> None:
        """Without regularisation it can go any distance, as it must where multipliers exist only in the limit."""
        self.size, self.capacity, self.ridge = size, capacity, RIDGE if regularised else 1e-10
        self.roots, self.move = self.new_scratch(size), self.new_scratch(size)
        self.last_point, self.last_move = self.new_scratch(size), self.new_scratch(size)
        self.dP, self.dM = self.new_scratch(capacity * size), self.new_scratch(capacity * size)
        self.gram, self.factor = self.new_vector(capacity * capacity), self.new_vector(capacity * capacity)
        self.right_side, self.c = self.new_vector(capacity), self.new_vector(capacity)

    def restart(self, weights: Vector, memory: Size) -> None:
        self.memory, self.differences, self.has_last = min(memory, self.capacity), 0, False
        for i in range(self.size):
            self.roots[i] = sqrt(weights[i])

    def step(self, v: Vector, residual: Vector) -> None:
        for i in range(self.size):
            self.move[i] = self.roots[i] * (RELAXATION * residual[i])
            v[i] += RELAXATION * residual[i]
        size = dot(self.move, self.move, self.size)
        if self.has_last and self.differences and not size <= self.last_size:
            copy(self.last_point, v, self.size)
            self.differences, self.has_last = 0, False
            return
        known = self.remember(v) if self.has_last else 0
        copy(v, self.last_point, self.size)
        self.move, self.last_move = self.last_move, self.move
        self.last_size: float = size
        self.has_last = True
        if known and self.find_coefficients(known, size):
            for start in range(0, self.size, 2048):
                for k in range(known):
                    add_multiple(-self.c[k], self.dP + k * self.size + start, v + start, min(STRIP, self.size - start))

    def remember(self, point: Vector) -> Size:
        """Put the newest differences in place of the oldest, and return how many are held."""
        size, slot = self.size, self.differences % self.memory
        self.differences += 1
        known, newest, products = min(self.differences, self.memory), self.dM + slot * size, self.c
        for i in range(size):
            self.dP[slot * size + i] = point[i] - self.last_point[i]
            newest[i] = self.move[i] - self.last_move[i]
        clear(products, known)
        for start in range(0, size, 2048):
            for k in range(known):
                products[k] += dot(self.dM + k * size + start, newest + start, min(STRIP, size - start))
        for k in range(known):
            self.gram[slot * self.capacity + k] = self.gram[k * self.capacity + slot] = products[k]
            self.right_side[k] += products[k]  # The move has changed by just the newest difference.
        self.right_side[slot] = dot(newest, self.move, size)
        return known

    def find_coefficients(self, known: Size, size: float) -> bool:
        """Solve the normal equations by a Cholesky factor L. False if that fails."""
        L, c, trace = self.factor, self.c, 0.0
        for i in range(known):
            trace += self.gram[i * self.capacity + i]
        for i in range(known):
            for j in range(i + 1):
                entry = self.gram[i * self.capacity + j] + (1e-10 * trace + self.ridge * size if i == j else 0.0)
                for k in range(j):
                    entry -= L[i * known + k] * L[j * known + k]
                if i == j and not entry > 0:
                    return False
                L[i * known + j] = sqrt(entry) if i == j else entry / L[j * known + j]
            c[i] = (self.right_side[i] - dot(L + i * known, c, i)) / L[i * known + i]
        for i in range(known - 1, -1, -1):
            c[i] /= L[i * known + i]
            add_multiple(-c[i], L + i * known, c, i)
        return True


@cython.cfunc
@cython.nogil
@cython.exceptval(check=False)
def _inner_product(first: Vector, second: Vector, weights: Vector, size: Size, result: Vector) -> Vectorised:
    total = 0.0
    for i in range(size):
        total += weights[i] * first[i] * second[i]
    result[0] = total


@cython.cfunc
@cython.nogil
@cython.exceptval(check=False)
def _move(factor: float, residual: Vector, v: Vector, kept: Vector, size: Size) -> Vectorised:
    for i in range(size):
        v[i] += factor * residual[i]
        kept[i] = residual[i]
