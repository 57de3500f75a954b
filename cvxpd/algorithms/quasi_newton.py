"""Limited-memory BFGS for a smooth function plus a separable, piecewise-linear one.

Each iteration takes a proximal gradient step to see which coordinates end at a kink or bound. Those are held, and on
the face of the others the objective is smooth. There it takes an L-BFGS step, which is cut off at the face's edges and
shortened until it passes a non-monotone Armijo test.

D. C. Liu and J. Nocedal, "On the limited memory BFGS method for large scale optimization", Math. Program. 45, 1989.
"""

from __future__ import annotations

import cython
from cython.cimports.cpython.exc import PyErr_CheckSignals
from cython.cimports.cvxpd.core.c import Size, Vector, Void, clip
from cython.cimports.cvxpd.core.storage import data, empty, zeros
from cython.cimports.cvxpd.core.vectors import add_multiple, copy, dot, fill
from cython.cimports.libc.math import INFINITY, fabs, sqrt
from numpy.linalg import LinAlgError

from cvxpd.core.storage import Storage

#: The Armijo test: a step must improve on the worst of this many recent values, by this share of the decrease that the
#: proximal gradient step predicts.
RECENT = cython.declare(Size, 3)
SUFFICIENT = cython.declare(cython.double, 1e-4)
#: The lengths of a quasi-Newton step that are tried, before proximal gradient steps are.
TRIES = cython.declare(Size, 5)
#: The most that the gradient step grows at once, and its growth where no curvature was met.
GROWTH = cython.declare(cython.double, 100.0)
FLAT_GROWTH = cython.declare(cython.double, 2.0)
#: The lengths of gradient steps stay between these. An infinite one could never be shortened.
SHORTEST = cython.declare(cython.double, 1e-150)
LONGEST = cython.declare(cython.double, 1e150)
#: The initial matrix keeps its scale if it has predicted a step's curvature s'y to within this share.
PREDICTED = cython.declare(cython.double, 1e-3)


class Evaluation(Storage):
    """The objective's `value` at x, which is infinite outside its domain, and the `gradient` of its smooth part."""

    def __init__(self, size: Size) -> None:
        #: x as an array.
        self.position = zeros(size)
        self.x, self.gradient = data(self.position, size), self.new_vector(size)
        self.size, self.value = size, INFINITY

    def take(self, other: Evaluation) -> None:
        copy(other.x, self.x, self.size)
        copy(other.gradient, self.gradient, self.size)
        self.value = other.value


class Face(Storage):
    """Where a proximal gradient step ends: at x, where `count` coordinates are `free` of every kink and bound."""

    def __init__(self, size: Size) -> None:
        self.size, self.count = size, 0
        self.x, self.free = self.new_vector(size), self.new_indices(size)
        #: For each free coordinate: the objective's gradient at the step's start, and the interval in which the
        #: non-smooth part stays linear.
        self.gradient, self.lower, self.upper = self.new_vector(size), self.new_vector(size), self.new_vector(size)
        #: |move|^2 / t in the oracle's weights, which is the decrease that the step predicts.
        self.decrease = 0.0

    def dot(self, whole: Vector, part: Vector) -> float:
        """whole[free]' part."""
        if self.count == self.size:
            return dot(whole, part, self.size)
        total = 0.0
        for k in range(self.count):
            total += whole[self.free[k]] * part[k]
        return total

    def add_multiple(self, factor: float, whole: Vector, part: Vector) -> None:
        """part += factor * whole[free]."""
        if self.count == self.size:
            add_multiple(factor, whole, part, self.size)
        else:
            for k in range(self.count):
                part[k] += factor * whole[self.free[k]]


class ObjectiveOracle(Storage):
    """A smooth function plus a separable, piecewise-linear one."""

    def __init__(self, size: Size) -> None:
        self.size = size
        #: The reciprocals of the weights in which gradient steps are taken.
        self.steps = self.new_vector(size)

    def evaluate(self, at: Evaluation) -> Void:
        """Fill in the value and the gradient at its x."""
        raise NotImplementedError

    def descend(self, start: Evaluation, t: float, face: Face) -> Void:
        """Take the proximal gradient step of length t."""
        raise NotImplementedError

    def precondition(self, last: Evaluation, face: Face, v: Vector, product: Vector) -> Void:
        """Multiply v by an estimate of the inverse Hessian on the free coordinates."""
        raise NotImplementedError

    def least_subgradient(self, at: Evaluation, subgradient: Vector) -> Void:
        """Find the objective's subgradient of least norm."""
        raise NotImplementedError


class Secants(Storage):
    """The latest steps s, with the changes y of the gradient along them, in a ring buffer.

    The two-loop recursion works on a face, and leaves out the pairs whose curvature s'y is not positive there.
    """

    def __init__(self, size: Size, memory: Size) -> None:
        self.size, self.memory, self.count = size, memory, 0
        self.pairs = self.hold(empty(2 * memory * size), 2 * memory * size)
        self.curvatures, self.curvatures_on_face = self.new_vector(memory), self.new_vector(memory)
        self.coefficients = self.new_vector(memory)

    def step_of(self, slot: Size) -> Vector:
        """The s of a pair. Its y comes after it."""
        return self.pairs + 2 * slot * self.size

    def add(self, s: Vector, y: Vector, sy: float) -> None:
        slot = self.count % self.memory
        copy(s, self.step_of(slot), self.size)
        copy(y, self.step_of(slot) + self.size, self.size)
        self.curvatures[slot] = sy
        self.count += 1

    def first_loop(self, face: Face, q: Vector) -> None:
        """From the newest pair to the oldest: a = s'q / s'y, and q -= a y."""
        for age in range(min(self.count, self.memory)):
            slot = (self.count - 1 - age) % self.memory
            s = self.step_of(slot)
            y, sy = s + self.size, self.curvatures[slot]
            if face.count < self.size:
                sy = 0.0
                for k in range(face.count):
                    sy += s[face.free[k]] * y[face.free[k]]
            self.curvatures_on_face[slot] = sy
            if sy > 0:
                self.coefficients[slot] = face.dot(s, q) / sy
                face.add_multiple(-self.coefficients[slot], y, q)

    def second_loop(self, face: Face, r: Vector) -> None:
        """From the oldest pair to the newest: r += (a - y'r / s'y) s."""
        for number in range(max(self.count - self.memory, 0), self.count):
            slot = number % self.memory
            s, sy = self.step_of(slot), self.curvatures_on_face[slot]
            if sy > 0:
                face.add_multiple(self.coefficients[slot] - face.dot(s + self.size, r) / sy, s, r)


class QuasiNewton(Storage):
    """An endless iterator over the size of the residual at `now`, which each iteration overwrites.

    The length t of the gradient steps is Barzilai and Borwein's.
    """

    def __init__(self, problem: ObjectiveOracle, start: Evaluation, t: float, memory: Size) -> None:
        size = problem.size
        if start.size != size or memory < 1:
            raise ValueError("L-BFGS needs a start with the problem's size, and room for a pair.")
        self.problem, self.now, self.new = problem, start, Evaluation(size)
        self.face, self.secants = Face(size), Secants(size, memory)
        self.direction, self.work = self.new_vector(size), self.new_vector(size)
        self.recent_values = self.new_vector(RECENT)
        fill(self.recent_values, RECENT, start.value)
        t = min(t, LONGEST)
        self.t, self.gamma, self.rescale, self.iterations = t, t, False, 0
        problem.descend(start, t, self.face)

    def __iter__(self) -> QuasiNewton:
        return self

    def __next__(self) -> float:
        with cython.nogil:
            self.iterate()
        return sqrt(self.face.decrease / self.t)

    def iterate(self) -> Void:
        self._find_direction()
        derivative = dot(self.face.gradient, self.direction, self.face.count)
        ceiling = self.recent_values[0]
        for k in range(1, RECENT):
            ceiling = max(ceiling, self.recent_values[k])
        if not self._line_search(min(derivative, 0.0), ceiling):
            self._gradient_step(ceiling)
        self._learn(derivative)
        self.now.take(self.new)
        self.problem.descend(self.now, self.t, self.face)
        self.iterations += 1
        self.recent_values[self.iterations % RECENT] = self.now.value

    def _find_direction(self) -> Void:
        """direction = -H gradient on the face, where the secants update H_0 = gamma * preconditioner to H.

        To rescale, gamma moves halfway to matching the gradient step along the vector q that H_0 is applied to.
        """
        q, r, count = self.work, self.direction, self.face.count
        copy(self.face.gradient, q, count)
        self.secants.first_loop(self.face, q)
        self.problem.precondition(self.now, self.face, q, r)
        qr = dot(q, r, count) if self.rescale else 0.0
        if qr > 0:
            for k in range(count):
                q[k] *= q[k]
            self.gamma = sqrt(self.gamma * self.t * self.face.dot(self.problem.steps, q) / qr)
        gamma = self.gamma
        for k in range(count):
            r[k] *= gamma
        self.secants.second_loop(self.face, r)
        for k in range(count):
            r[k] = -r[k]

    def _line_search(self, derivative: float, ceiling: float) -> bool:
        """Backtrack along a path on which the free coordinates follow the direction to the first kink or bound."""
        start, end, x, share = self.now.x, self.face.x, self.new.x, 1.0
        free, direction, lower, upper = self.face.free, self.direction, self.face.lower, self.face.upper
        for _ in range(TRIES):
            if share == 1:
                copy(end, x, self.face.size)
            else:
                for i in range(self.face.size):
                    x[i] = start[i] + share * (end[i] - start[i])
            for k in range(self.face.count):
                x[free[k]] = clip(start[free[k]] + share * direction[k], lower[k], upper[k])
            self.problem.evaluate(self.new)
            if self._improves(ceiling - SUFFICIENT * share * self.face.decrease):
                return True
            # The minimiser of the parabola through the two values and the first derivative, as a share of this step.
            excess = self.new.value - self.now.value - share * derivative
            least = -share * derivative / (2 * excess) if self.new.value < INFINITY else 0.4
            share *= min(0.5, least) if least > 0.1 else 0.1
        return False

    def _gradient_step(self, ceiling: float) -> Void:
        """The proximal gradient step, shortened until it passes."""
        t = self.t
        while t > SHORTEST:
            self.problem.descend(self.now, t, self.face)
            copy(self.face.x, self.new.x, self.face.size)
            self.problem.evaluate(self.new)
            if self._improves(ceiling - SUFFICIENT * self.face.decrease):
                return 0
            t /= 4
            with cython.gil:  # This may take hundreds of evaluations, and Ctrl-C should not wait for them.
                PyErr_CheckSignals()
        with cython.gil:
            raise LinAlgError("no step lowers the objective")

    def _improves(self, goal: float) -> bool:
        """Where rounding hides a decrease, convexity proves it from a subgradient g at `new` with g'move <= 0."""
        if self.new.value <= goal:
            return True
        if not self.new.value < INFINITY:
            return False
        g, slope = self.work, 0.0
        self.problem.least_subgradient(self.new, g)
        for i in range(self.face.size):
            slope += g[i] * (self.new.x[i] - self.now.x[i])
        return slope <= 0

    def _learn(self, derivative: float) -> None:
        """Update the secants and the step lengths from the move to `new`, which was predicted s'y = -derivative."""
        s, y = self.direction, self.work  # Both are free until the next iteration.
        steps, size = self.problem.steps, self.face.size
        squared_change = 0.0
        for i in range(size):
            s[i], y[i] = self.new.x[i] - self.now.x[i], self.new.gradient[i] - self.now.gradient[i]
            squared_change += steps[i] * y[i] * y[i] if s[i] != 0 else 0.0
        sy = dot(s, y, size)
        self.rescale = sy > 0 and fabs(sy + derivative) > PREDICTED * sy
        if sy > 0:
            self.secants.add(s, y, sy)
            self.t = min(sy / squared_change, GROWTH * self.t, LONGEST)
        else:
            self.t, self.gamma = min(FLAT_GROWTH * self.t, LONGEST), min(FLAT_GROWTH * self.gamma, LONGEST)
