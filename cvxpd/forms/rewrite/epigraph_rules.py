"""The epigraph of each function, as new variables, rows and cones."""

from collections.abc import Callable
from math import prod

import numpy as np

from cvxpd.functions.base import Function
from cvxpd.functions.cones import ExponentialCone, PowerCone, SecondOrderCone
from cvxpd.functions.entropy import LogSumExp, NegEntropy, NegLog, RelativeEntropy
from cvxpd.functions.losses import Abs, AbsPower, Exp, Linear, Logistic, Pos, Power, Square
from cvxpd.functions.norms import Max, Norm2, NormInBall, NormInf
from cvxpd.linalg.arrays import Array


class Builder:
    """Collects what is added to n variables and m rows. Variables and rows are arrays of their numbers."""

    def __init__(self, n: int, m: int) -> None:
        self.n, self.m = n, m
        #: Rows with their constant term.
        self.offsets: list[tuple[Array, float]] = []
        #: The rows of equal cones of one size.
        self.cones: dict[tuple[Function, int], list[Array]] = {}
        #: Variables that are at least zero, rows that are at most zero, and rows that are zero.
        self.floored: list[Array] = []
        self.capped: list[Array] = []
        self.equations: list[Array] = []
        self._entries: list[tuple[Array, Array, Array | float]] = []

    def variables(self, shape: tuple[int, ...], nonneg: bool = False) -> Array:
        new = np.arange(self.n, self.n + prod(shape)).reshape(shape)
        self.n += new.size
        self.floored += [new] * nonneg
        return new

    def constants(self, shape: tuple[int, ...], value: float = 0.0) -> Array:
        new = np.arange(self.m, self.m + prod(shape)).reshape(shape)
        self.m += new.size
        if value:
            self.offsets.append((new, value))
        return new

    def add(self, rows: Array, variables: Array, factor: Array | float = 1.0) -> Array:
        """Add factor * variables to the rows, with broadcasting. No variable may enter a row twice."""
        self._entries.append((rows, variables, factor))
        return rows

    def rows(self, variables: Array, factor: Array | float = 1.0, constant: float = 0.0) -> Array:
        return self.add(self.constants(variables.shape, constant), variables, factor)

    def ones(self, like: Array) -> Array:
        return self.constants(like.shape, 1.0)

    def cone(self, cone: Function, *rows: Array) -> None:
        index = np.concatenate([part if part.ndim == 2 else part[None] for part in rows])
        self.cones.setdefault((cone, len(index)), []).append(index)

    def entries(self) -> tuple[Array, Array, Array]:
        """The rows, columns and values of K's new entries, sorted by row and then by column."""
        if not self._entries:
            return np.zeros(0, np.intp), np.zeros(0, np.intp), np.zeros(0)
        places = [rows * self.n + variables for rows, variables, _ in self._entries]
        values = [np.full(place.shape, factor) for place, (_, _, factor) in zip(places, self._entries)]
        all_places, all_values = np.concatenate(places, axis=None), np.concatenate(values, axis=None)
        order = all_places.argsort()
        if np.count_nonzero(all_values) < order.size:
            order = order[all_values[order] != 0]
        return *np.divmod(all_places[order], self.n), all_values[order]


def _log_sum_exp(lift: Builder, function: Function, z: Array, t: Array) -> None:
    """log(sum(exp(z))) <= t as exp(z - t) <= shares and sum(shares) <= 1."""
    shares = lift.variables(z.shape)
    lift.cone(ExponentialCone(), lift.add(z, t, -1.0).ravel(), lift.ones(z.ravel()), lift.rows(shares.ravel()))
    lift.capped.append(lift.add(lift.constants(t.shape, -1.0), shares))


def _power(lift: Builder, function: Power | AbsPower, z: Array, t: Array) -> None:
    def cone(alpha: float, *rows: Array) -> None:
        lift.cone(PowerCone(np.outer([alpha, 1 - alpha], np.ones(t.size))), *rows)

    p = function.p
    if p in (0.5, -1):  # A second-order cone has a better scaling, and a projection in closed form.
        argument = lift.variables(t.shape)
        lift.equations.append(lift.add(z[0], argument, -1.0))
        if p > 0:
            lift.cone(SecondOrderCone(), lift.rows(argument, 0.5, 0.5), lift.rows(argument, 0.5, -0.5), lift.rows(t))
        else:
            mean, gap = (lift.add(lift.rows(argument, 0.5), t, half) for half in (0.5, -0.5))
            lift.cone(SecondOrderCone(), mean, gap, lift.ones(t))
    elif p > 1:
        cone(1 / p, lift.rows(t), lift.ones(t), z)
    elif p > 0:
        cone(p, z, lift.ones(t), lift.rows(t, -1.0))
    else:
        cone(1 / (1 - p), lift.rows(t), z, lift.ones(t))


def _abs(lift: Builder, function: Function, z: Array, t: Array) -> None:
    """|z| <= t as z = t - 2s with 0 <= s <= t."""
    s = lift.variables(z.shape, nonneg=True)
    lift.equations.append(lift.add(lift.add(z, t, -1.0), s, 2.0))
    lift.capped.append(lift.add(lift.rows(s), t, -1.0))


def _max(lift: Builder, function: Function, z: Array, t: Array) -> None:
    lift.capped.append(lift.add(z, t, -1.0))
    lift.floored += [t] * isinstance(function, Pos)


def _norm_in_ball(lift: Builder, function: NormInBall, z: Array, t: Array) -> None:
    lift.cone(SecondOrderCone(), lift.rows(t), z)
    lift.capped.append(lift.rows(t, 1 / function.radius, -1.0))


#: For each function f, the rule that adds f(z) <= t for each group z.
EPIGRAPHS: dict[type, Callable[..., object]] = {
    Linear: lambda lift, _, z, t: lift.equations.append(lift.add(z[0], t, -1.0)),
    Abs: _abs,
    NormInf: _abs,
    Pos: _max,
    Max: _max,
    Norm2: lambda lift, _, z, t: lift.cone(SecondOrderCone(), lift.rows(t), z),
    NormInBall: _norm_in_ball,
    Square: lambda lift, _, z, t: lift.cone(SecondOrderCone(), lift.rows(t, 0.5, 0.5), lift.rows(t, 0.5, -0.5), z),
    Exp: lambda lift, _, z, t: lift.cone(ExponentialCone(), z, lift.ones(t), lift.rows(t)),
    NegLog: lambda lift, _, z, t: lift.cone(ExponentialCone(), lift.rows(t, -1.0), lift.ones(t), z),
    NegEntropy: lambda lift, _, z, t: lift.cone(ExponentialCone(), lift.rows(t, -1.0), z, lift.ones(t)),
    RelativeEntropy: lambda lift, _, z, t: lift.cone(ExponentialCone(), lift.rows(t, -1.0), z),
    LogSumExp: _log_sum_exp,
    Logistic: lambda lift, f, z, t: _log_sum_exp(lift, f, np.vstack([z, lift.constants(t.shape)]), t),
    Power: _power,
    AbsPower: _power,
}
