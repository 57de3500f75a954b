"""A linear form with its norms, balls and non-linear constraints lifted to cones, and the way back.

A cone has a cone scaling, and its projection needs no search for a multiplier. Every coordinate of the
original form stays: x comes first among the variables, and z, plus new variables, first among the rows.
"""

from collections.abc import Callable
from dataclasses import replace

import numpy as np
import scipy.sparse as sp

from cvxpd.forms.linear import LinearForm, Point
from cvxpd.functions.base import Function
from cvxpd.functions.block import Block
from cvxpd.functions.cones import ExponentialCone, PowerCone, SecondOrderCone
from cvxpd.functions.entropy import LogSumExp, NegEntropy, NegLog, RelativeEntropy
from cvxpd.functions.losses import Abs, AbsPower, Exp, Linear, Logistic, Pos, Power, Square
from cvxpd.functions.norms import Ball, Max, Norm2, NormInBall, NormInf
from cvxpd.functions.separable import Separable
from cvxpd.functions.sublevel import Sublevel
from cvxpd.linalg.arrays import Array, join
from cvxpd.linalg.operators.block_matrix import BlockMatrix


class _Builder:
    """Collects new variables, rows and cones. Variables and rows are arrays of their numbers."""

    def __init__(self, form: LinearForm) -> None:
        self.n, self.m = form.n, form.m
        self.offsets = [form.offset]
        #: The new entries of K, as rows, columns and values.
        self.entries: list[list[Array]] = []
        self.blocks: list[Block] = []
        self.costs: list[tuple[Array, Array]] = []
        #: Variables that are at least zero, rows that are at most zero, and rows that are zero.
        self.floored: list[Array] = []
        self.capped: list[Array] = []
        self.equations: list[Array] = []

    def variables(self, shape: int | tuple[int, ...], nonneg: bool = False) -> Array:
        new = self.n + np.arange(np.prod(shape)).reshape(shape)
        self.n += new.size
        self.floored += [new.ravel()] * nonneg
        return new

    def constants(self, values: Array) -> Array:
        self.offsets.append(values.ravel())
        self.m += values.size
        return np.arange(self.m - values.size, self.m).reshape(values.shape)

    def add(self, rows: Array, variables: Array, factor: Array | float = 1.0) -> Array:
        self.entries.append([part.ravel() for part in np.broadcast_arrays(rows, variables, factor)])
        return rows

    def rows(self, variables: Array, factor: Array | float = 1.0, constant: Array | float = 0.0) -> Array:
        return self.add(self.constants(np.broadcast_to(constant, variables.shape)), variables, factor)

    def ones(self, like: Array) -> Array:
        return self.constants(np.ones(like.shape))

    def cone(self, cone: Function, *rows: Array) -> None:
        index = np.vstack(rows)
        self.blocks.append(Block(cone, index, np.ones(index.shape[1])))

    def argument(self, block: Block, on_x: bool) -> Array:
        """Rows that hold a block's argument, for a rule to use once. Blocks on z have neither scale nor shift."""
        scale, shift = 1.0 if block.scale is None else block.scale, 0.0 if block.shift is None else block.shift
        return self.rows(block.index, scale, shift) if on_x else block.index


def _log_sum_exp(lift: _Builder, function: Function, z: Array, t: Array) -> None:
    """log(sum(exp(z))) <= t as exp(z - t) <= shares and sum(shares) <= 1."""
    shares = lift.variables(z.shape)
    lift.cone(ExponentialCone(), lift.add(z, t, -1.0).ravel(), lift.ones(z.ravel()), lift.rows(shares.ravel()))
    lift.capped.append(lift.add(lift.constants(-np.ones(t.size)), shares))


def _power(lift: _Builder, function: Power | AbsPower, z: Array, t: Array) -> None:
    def cone(alpha: float, *rows: Array) -> None:
        lift.cone(PowerCone(np.outer([alpha, 1 - alpha], np.ones(t.size))), *rows)

    p = function.p
    if p in (0.5, -1):  # A second-order cone has a better scaling, and a projection in closed form.
        argument = lift.variables(t.size)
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


def _abs(lift: _Builder, function: Function, z: Array, t: Array) -> None:
    """|z| <= t as z = t - 2s with 0 <= s <= t."""
    s = lift.variables(z.shape, nonneg=True)
    lift.equations.append(lift.add(lift.add(z, t, -1.0), s, 2.0).ravel())
    lift.capped.append(lift.add(lift.rows(s), t, -1.0).ravel())


def _max(lift: _Builder, function: Function, z: Array, t: Array) -> None:
    lift.capped.append(lift.add(z, t, -1.0).ravel())
    lift.floored += [t] * isinstance(function, Pos)


def _norm_in_ball(lift: _Builder, function: NormInBall, z: Array, t: Array) -> None:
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
    Logistic: lambda lift, f, z, t: _log_sum_exp(lift, f, np.vstack([z, lift.constants(np.zeros(t.size))]), t),
    Power: _power,
    AbsPower: _power,
}


def liftable(block: Block) -> bool:
    function = block.function
    if isinstance(function, Sublevel):
        return all(type(member.function) in EPIGRAPHS for member in function.members)
    return isinstance(function, Norm2 | Ball | NormInBall | Max | NormInf)


class EpigraphForm:
    def __init__(self, original: LinearForm) -> None:
        self.original = original
        lift = _Builder(original)
        n, m = original.n, original.m
        self._lifted = replace(Separable.zero(n + m), blocks=tuple(filter(liftable, original.joint.blocks)))
        for function, on_x in ((original.f, True), (original.h, False)):
            for block in filter(liftable, function.blocks):
                _lift_block(lift, block, on_x)
        f = _unlifted_part(original.f).followed_by(Separable.zero(lift.n - n))
        h = _unlifted_part(original.h).followed_by(Separable.zero(lift.m - m))
        for variables, weight in lift.costs:
            f.cost[variables] = weight
        f.lower[join(lift.floored, int)] = h.lower[join(lift.equations, int)] = 0
        h.upper[join(lift.capped + lift.equations, int)] = 0
        rows, columns, values = map(np.concatenate, zip(*lift.entries)) if lift.entries else np.zeros((3, 0), int)
        self._added = sp.csr_array((values, (rows, columns)), (lift.m, lift.n), float)
        K = original.K.padded(lift.m, lift.n)
        K = BlockMatrix(K.sparse.array + self._added, K.blocks)
        P = original.P and original.P.padded(lift.n, lift.n)
        h = h.with_blocks(h.blocks + _merged(lift.blocks))
        self.form = LinearForm(f, h, K, np.concatenate(lift.offsets), P, original.constant)

    @classmethod
    def of(cls, form: LinearForm) -> "EpigraphForm | None":
        return cls(form) if any(map(liftable, form.joint.blocks)) else None

    def restore(self, point: Point, steps: Array) -> Point:
        """One prox of each lifted function, with these steps, makes its multiplier a true subgradient again."""
        n, m = self.original.n, self.original.m
        u = np.concatenate([point.x[:n], point.z[:m] - (self._added @ point.x)[:m]])
        multipliers = np.concatenate([(self._added.T @ point.y)[:n], point.y[:m]])
        lifted = self._lifted.covered()
        v = u + steps * multipliers
        new = np.where(lifted, self._lifted.prox(steps)(v), u)
        subgradient = np.concatenate([point.g[:n], point.y[:m]])
        subgradient[lifted] = ((v - new) / steps + self.original.joint.plain_gradient(new))[lifted]
        return Point.of(new, subgradient, n)


def _unlifted_part(function: Separable) -> Separable:
    return function.with_blocks(tuple(block for block in function.blocks if not liftable(block)))


def _lift_block(lift: _Builder, block: Block, on_x: bool) -> None:
    function = block.function
    if isinstance(function, Ball):
        lift.cone(SecondOrderCone(), lift.ones(block.weight), lift.argument(block, on_x))
    elif isinstance(function, Sublevel):
        lift.capped.append(totals := lift.constants(-function.bound))
        for member, owner in zip(function.members, function.owners):
            placed = replace(member, index=block.index[member.index, 0])
            lift.add(totals[owner], _epigraph(lift, placed, on_x), member.weight)
    else:
        lift.costs.append((_epigraph(lift, block, on_x), block.weight))


def _epigraph(lift: _Builder, block: Block, on_x: bool) -> Array:
    """New variables that bound the function in each group."""
    t = lift.variables(block.weight.size)
    EPIGRAPHS[type(block.function)](lift, block.function, lift.argument(block, on_x), t)
    return t


def _merged(blocks: list[Block]) -> tuple[Block, ...]:
    """One block for all equal cones of one size."""
    alike: dict[tuple[Function, int], list[Array]] = {}
    for block in blocks:
        alike.setdefault((block.function, len(block.index)), []).append(block.index)
    indices = ((cone, np.hstack(parts)) for (cone, _), parts in alike.items())
    return tuple(Block(cone, index, np.ones(index.shape[1])) for cone, index in indices)
