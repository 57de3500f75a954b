"""The level sets of a DQCP expression, as convex constraints that keep the model's own atoms.

The grammar is that of Agrawal and Boyd, "Disciplined quasiconvex programming" (2020). CVXPY's own reduction is no use
here: it rewrites every atom as cones, has no margin to maximise, and its sets for `ceil` and `floor` are a step off.
"""

from collections.abc import Callable
from typing import Any, NamedTuple

import cvxpy as cp
import numpy as np
from cvxpy.atoms.affine.binary_operators import DivExpression
from cvxpy.constraints import PSD, Inequality

from cvxpd.linalg.arrays import Array, as_array

#: How far past an integer the open end of a step of `ceil` or `floor` lies. CVXPY rounds away anything below 5e-5.
STEP_GAP = 6e-5
#: How far past its integer a margin is measured at the closed end, so that a point on the integer has some.
STEP_GRACE = 4e-5
#: The gap for `sign`, which CVXPY does not round. A smaller gap takes more accurate solves to tell from zero.
SIGN_GAP = 1e-6
STEPS = {cp.ceil, cp.floor, cp.sign, cp.length}


class Level(NamedTuple):
    """The condition `side * expression <= bound`. One tolerance of the objective moves the bound by `width`."""

    side: int
    bound: Array
    width: Array

    def through(self, inverse: Callable[[Array], Array], side: int | None = None) -> "Level":
        """The same condition on an argument, given the increasing map from the one bound to the other."""
        bound = inverse(self.bound)
        width = np.abs(inverse(self.bound + self.width) - bound)
        return Level(side or self.side, bound, np.where((width > 0) & (width < np.inf), width, self.width))

    def on(self, shape: tuple[int, ...]) -> "Level":
        """For an expression of this shape. An entry that is broadcast takes the tightest of its bounds."""
        full = np.broadcast_shapes(shape, np.shape(self.bound), np.shape(self.width))
        axes = tuple(axis for axis, size in enumerate((1,) * (len(full) - len(shape)) + shape) if size == 1)
        bound, width = (np.broadcast_to(part, full).min(axes).reshape(shape) for part in (self.bound, self.width))
        return Level(self.side, bound, width)


class LevelSet:
    """Constraints that keep expressions below their levels by a margin: (eps / width) (expr - bound) + margin <= 0.

    The variables' present values set the scale of denominators and factors, as in Dinkelbach's method for several
    ratios. Without a margin these are the plain level sets. A level of infinity leaves the domain, and `depth` keeps a
    point that far inside it. With `ray`, the margin can grow without end only if the expressions fall without end.
    """

    def __init__(self, margin: Any = None, eps: float = 1.0, depth: Any = 0, ray: bool = False) -> None:
        self._margin, self._eps, self._depth, self._ray = margin, eps, depth, ray
        self.constraints: list[cp.Constraint] = []
        #: Whether the atoms' ranges alone rule out a level.
        self.empty = False
        #: Denominators of unknown sign, which CVXPY's grammar takes to be positive.
        self.unsigned: list[cp.Expression] = []

    def require(self, constraint: cp.Constraint) -> None:
        if constraint.is_dcp():
            self.constraints.append(constraint)
        elif not isinstance(constraint, Inequality):
            self.below(constraint.args[0], -1 if isinstance(constraint, cp.NonNeg) else 1, 0.0)
        elif constraint.args[1].is_constant():
            self.below(constraint.args[0], 1, _value(constraint.args[1]))
        else:
            self.below(constraint.args[1], -1, -_value(constraint.args[0]))

    def below(self, expr: cp.Expression, side: int, bound: Any, width: float = 1.0) -> None:
        self._add(expr, Level(side, np.asarray(bound, float), np.asarray(width)))

    def _add(self, expr: cp.Expression, level: Level) -> None:
        level = level.on(expr.shape)
        if expr.is_constant():
            self.empty |= bool(np.any(level.side * _value(expr) > level.bound))
            return
        least, most = sorted(level.side * end for end in range_of(expr))
        if np.any(level.bound < least) or (np.any(level.bound == -np.inf) and not self._ray):
            self.empty = True
            return
        level = level._replace(bound=np.where(level.bound >= most, np.inf, level.bound))
        varying = [index for index, arg in enumerate(expr.args) if not arg.is_constant()]
        if expr.is_convex() if level.side > 0 else expr.is_concave():
            self._ratio(expr, None, level)
        elif type(expr) in ((cp.maximum, cp.max) if level.side > 0 else (cp.minimum, cp.min)):
            self._extremum(expr, level)
        elif type(expr) in RULES and (len(varying) > 1 or not _is_scaling(expr)):
            RULES[type(expr)](self, expr, level)
        elif len(varying) == 1 and expr.size == 1 and (expr.is_incr(varying[0]) or expr.is_decr(varying[0])):
            self._monotone(expr, varying[0], level)
        else:
            raise cp.SolverError(f"PDHOMOTOPY knows no level sets for {type(expr).__name__}, in {expr}.")

    def _ratio(self, top: cp.Expression, bottom: cp.Expression | None, level: Level) -> None:
        """Add `side * top <= bound * bottom`, to which most rules reduce. The bottom is positive, or None for one."""
        side, bound, width = level
        binding = bound < np.inf
        if not binding.all():
            self._domain(top)
            if bottom is not None:
                self._domain(bottom)
                self._inside(bottom >= 0)
        if not binding.any():
            return
        bound = np.where(np.isfinite(bound), bound, 0.0)
        excess = (top if side > 0 else -top) - (bound if bottom is None else cp.multiply(bound, bottom))
        if self._margin is not None:
            size = 1.0 if bottom is None else _size(bottom)
            # The row is scaled so that no coefficient shrinks, since a tiny one would be taken for a rounding error.
            gain = self._eps / (width * size)
            excess = cp.multiply(np.maximum(gain, 1), excess) + cp.multiply(np.maximum(1 / gain, 1), self._margin)
            if self._ray and bottom is not None:
                self.empty |= not bottom.is_convex()
                self.constraints.append(bottom <= 2 * size)
        self.constraints.append((excess if binding.all() else excess[binding]) <= 0)

    def _domain(self, expr: cp.Expression) -> None:
        if expr.args and not expr.is_constant():
            for constraint in expr._domain() if isinstance(expr, cp.atoms.atom.Atom) else []:  # Private.
                self._inside(constraint)
            for arg in expr.args:
                self._domain(arg)

    def _inside(self, constraint: cp.Constraint) -> None:
        if not constraint.is_dcp():
            return
        if isinstance(constraint, Inequality):
            constraint = constraint.expr + self._depth <= 0
        elif isinstance(constraint, PSD):
            constraint = constraint.expr >> self._depth * np.eye(constraint.expr.shape[-1])
        self.constraints.append(constraint)

    def _extremum(self, expr: cp.Expression, level: Level) -> None:
        if getattr(expr, "axis", None) is not None and not expr.keepdims:
            level = Level(level.side, np.expand_dims(level.bound, expr.axis), np.expand_dims(level.width, expr.axis))
        for arg in expr.args:
            self._add(arg, level)

    def _monotone(self, expr: cp.Expression, index: int, level: Level) -> None:
        """g(a) <= t becomes a bound on a. The monotone g is inverted by bisection on CVXPY's evaluation of it."""
        arg, (least, most) = expr.args[index], range_of(expr.args[index])
        limits = [c.args[0] for c in expr._domain() if isinstance(c, Inequality) and c.args[1] is arg]  # Private.
        start = max((_value(limit).item() for limit in limits), default=-np.inf)
        if isinstance(expr, DivExpression) and index == 1 and most > 0:
            start = 0.0
            self.unsigned += [arg] * (least < 0)
        if start > least and arg.is_quasiconcave():
            domain = LevelSet(self._depth if isinstance(self._depth, cp.Expression) else None)
            domain.below(arg, -1, -start)
            self.constraints += domain.constraints
        side = level.side if expr.is_incr(index) else -level.side
        values = [None if other is arg else _value(other) for other in expr.args]

        def outer(z: float) -> float:
            z = side * z or (0.0 if most > 0 else -0.0)  # A pole is approached from within the range.
            given = [np.full(arg.shape, z) if value is None else value for value in values]
            return level.side * np.asarray(expr.numeric(given)).item()

        first, last = sorted((side * max(least, start), side * most))
        if outer(first) > level.bound.item():
            self.empty = True
        else:
            self._add(arg, level.through(lambda bound: np.array(_last_below(outer, bound.item(), first, last)), side))

    def _quotient(self, expr: cp.Expression, level: Level) -> None:
        top, bottom = expr.args
        self._ratio(*((top, bottom) if bottom.is_nonneg() else (-top, -bottom)), level)

    def _product(self, expr: cp.Expression, level: Level) -> None:
        """A lower bound on the geometric mean of the factors' sizes, which is a rotated second-order cone."""
        factors = [arg if arg.is_nonneg() else -arg for arg in expr.args]
        if np.all(level.bound == np.inf):
            for factor in factors:
                self._domain(factor)
                self._inside(factor >= 0)
            return
        sizes = [1.0 if self._margin is None else _size(factor) for factor in factors]
        # The geometric mean has an infinite derivative at zero, so there the margin is put on the factors.
        vanishing = self._margin is not None and not self._ray and expr.value is not None
        vanishing = vanishing and bool(np.any(np.abs(expr.value) < level.width))
        if vanishing:
            sizes = [np.where(size**2 > level.width, size, 1.0) for size in sizes]
        scale = sizes[0] * sizes[1]
        u, v, mean = (cp.Variable(expr.shape) for _ in range(3))
        for minorant, factor, size in zip((u, v), factors, sizes):
            room = cp.multiply(1 / size, factor) - minorant
            if vanishing:
                self._ratio(room, None, Level(-1, np.where(level.bound < np.inf, 0.0, np.inf), level.width / scale))
            else:
                self.constraints.append(room >= 0)
        if self._ray:
            self.constraints += [u >= 0.5, v >= 0.5, u + v >= self._margin]
            return
        total, *legs = (cp.vec(part, order="F") for part in (u + v, 2 * mean, u - v))
        self.constraints.append(cp.SOC(total, cp.vstack(legs), axis=0))
        level = level.through(lambda bound: np.sign(bound) * np.sqrt(np.abs(bound) / scale), -1)
        if vanishing:
            self.constraints.append(mean >= np.maximum(-level.bound, 0))
        else:
            self._ratio(mean, None, level)

    def _rounded(self, expr: cp.Expression, level: Level) -> None:
        closed = (type(expr) is cp.ceil) == (level.side > 0)
        rounds = expr.numeric([np.array(level.side * STEP_GRACE)]) == 0  # CVXPY 1.9.0 does not round for `floor`.
        grace = STEP_GRACE if rounds and self._margin is not None else 0.0
        bound = np.floor(level.bound) + (grace if closed else 1 - STEP_GAP)
        self._add(expr.args[0], Level(level.side, bound, np.maximum(level.width, STEP_GAP)))

    def _sign(self, expr: cp.Expression, level: Level) -> None:
        self.empty |= bool(level.bound < -1)
        bound = np.where(level.bound >= 1, np.inf, 0.0 if level.side > 0 else -SIGN_GAP)
        self._add(expr.args[0], Level(level.side, bound, np.array(SIGN_GAP)))

    def _length(self, expr: cp.Expression, level: Level) -> None:
        entries = cp.vec(expr.args[0], order="F")
        self._domain(entries)
        if level.bound < entries.size:
            tail = entries[int(level.bound) :]
            self.constraints.append(tail == 0 if tail.is_affine() else tail <= 0 if tail.is_convex() else tail >= 0)

    def _distance_ratio(self, expr: cp.Expression, level: Level) -> None:
        """|x - a| <= t |x - b| is |x - a| <= t / sqrt(1 - t^2) sqrt(lead), for the affine lead below.

        The atom is defined where lead = |x - b|^2 - |x - a|^2 is not negative.
        """
        x, a, b = expr.args[0], _value(expr.args[1]), _value(expr.args[2])
        lead = cp.sum(cp.multiply(a - b, 2 * x - (a + b)))
        level = level.through(lambda bound: np.where(bound < 1, bound / np.sqrt(1 - bound**2), np.inf))
        self._ratio(cp.norm(cp.vec(x - a, order="F")), cp.sqrt(lead), level)

    def _condition_number(self, expr: cp.Expression, level: Level) -> None:
        matrix = self._hermitian(expr.args[0])
        self.empty |= bool(level.bound < 1)
        self._ratio(cp.lambda_max(matrix), cp.lambda_min(matrix), level)

    def _eigenvalue(self, expr: cp.Expression, level: Level) -> None:
        top, bottom = map(self._hermitian, expr.args)
        if level.bound == np.inf or not bottom.is_constant():
            self._inside(bottom >> 0)
        if level.bound == np.inf:
            return
        room = (level.bound if np.isfinite(level.bound) else 0.0) * bottom - top
        if self._margin is not None:
            size = _value(bottom) if bottom.value is not None else np.eye(bottom.shape[0])
            size = size if np.linalg.eigvalsh(size)[0] > 0 else np.eye(len(size))
            room = (room * (self._eps / level.width) - self._margin * size) / np.abs(size).max()
            self.constraints += [bottom << 2 * size] * self._ray
        self.constraints.append(room >> 0)

    def _hermitian(self, matrix: cp.Expression) -> cp.Expression:
        if matrix.is_hermitian():
            return matrix
        if not matrix.is_constant():
            self.constraints.append(matrix == matrix.H)
        return (matrix + matrix.H) / 2


RULES: dict[type, Callable[[LevelSet, cp.Expression, Level], None]] = {
    DivExpression: LevelSet._quotient,
    cp.multiply: LevelSet._product,
    cp.ceil: LevelSet._rounded,
    cp.floor: LevelSet._rounded,
    cp.sign: LevelSet._sign,
    cp.length: LevelSet._length,
    cp.dist_ratio: LevelSet._distance_ratio,
    cp.condition_number: LevelSet._condition_number,
    cp.gen_lambda_max: LevelSet._eigenvalue,
}


def _is_scaling(expr: cp.Expression) -> bool:
    """Whether a product or quotient with one constant argument is just a monotone function of the other."""
    if isinstance(expr, DivExpression):
        bottom = expr.args[1]
        return bottom.is_constant() or (expr.size == 1 and not (bottom.is_affine() and 0 in range_of(bottom)))
    return isinstance(expr, cp.multiply)


def range_of(expr: cp.Expression) -> tuple[float, float]:
    """The range that the sign implies. CVXPY gives `sign(x)` the sign of x, though it is -1 at zero."""
    nonneg = expr.is_nonneg() and cp.sign not in expr.atoms()
    return 0.0 if nonneg else -np.inf, 0.0 if expr.is_nonpos() else np.inf


def _value(expr: cp.Expression) -> Array:
    return np.asarray(as_array(expr.value))


def _size(expr: cp.Expression) -> Array:
    """The present value, with one in place of any entry that is not positive."""
    value = np.ones(expr.shape) if expr.value is None else _value(expr)
    return np.where((value > 0) & (value < np.inf), value, 1.0)


def _last_below(rising: Callable[[float], float], bound: float, first: float, last: float) -> float:
    """The largest float from `first` on at which the function is within the bound, or infinity if all are.

    Floats are ordered like the integers with the same bits, so bisection takes 64 steps at any scale.
    """
    if bound == np.inf or rising(last) <= bound:
        return np.inf

    def number(rank: int) -> float:
        return float(np.copysign(np.int64(abs(rank)).view(np.float64), rank))

    low, high = (int(np.sign(end)) * int(np.float64(abs(end)).view(np.int64)) for end in (first, last))
    while high - low > 1:
        middle = (low + high) // 2
        low, high = (middle, high) if rising(number(middle)) <= bound else (low, middle)
    return number(low)
