"""The composite form: minimise f(x) + f~(x) over X, subject to g(x) + g~(x) <= 0, with f and g smooth."""

from collections.abc import Callable, Iterator

import numpy as np

from cvxpd.forms.linear import NEGLIGIBLE, LinearForm, Point
from cvxpd.functions.block import Block
from cvxpd.functions.losses import Square
from cvxpd.functions.norms import Ball
from cvxpd.functions.separable import Separable
from cvxpd.functions.sublevel import Sublevel, tally
from cvxpd.linalg.arrays import Array

NO_CONSTRAINTS, NO_ROWS = np.zeros(0), np.zeros(0, np.intp)


class NotSeparable(Exception):
    """The model is not separable in the composite form. `rows` are those of the term at fault."""

    def __init__(self, reason: str, rows: Array) -> None:
        super().__init__(reason)
        self.rows = rows


class Part:
    """A block on the rows, and for each of its groups the constraint that it adds to."""

    def __init__(self, block: Block, owner: Array) -> None:
        self.block = block
        self.owner = owner


class Penalty:
    """A non-smooth part, seen as a function of x: which block of f~ it adds its weight to, and to which groups."""

    def __init__(self, part: Part, host: int, groups: Array, gain: Array) -> None:
        self.part = part
        self.host = host
        self.groups = groups
        #: The entries of K that turn x into the part's rows.
        self.gain = gain


class CompositeForm:
    """A linear form read as a composite one. Raises NotSeparable if it is not separable.

    The smooth f is P and the objective's rows, and f~ and X are the linear form's function of x. The constraints
    G are the non-linear ones first, then the rows' upper bounds, then their lower bounds.
    """

    def __init__(self, linear: LinearForm) -> None:
        self.linear = linear
        self.losses: list[Block] = []
        self.parts: list[Part] = []
        #: The right-hand sides of the non-linear constraints.
        self.bound = NO_CONSTRAINTS
        h = linear.h
        for block in h.blocks:
            if block.function.smooth:
                self.losses.append(block)
            else:
                members, bound = _as_constraints(block)
                self.parts += [Part(member, owner + self.bound.size) for member, owner in members]
                self.bound = np.concatenate([self.bound, bound])
        #: The rows with an upper bound, and those with a lower one.
        self.capped = self.floored = NO_ROWS
        if h.has_bounds:
            self.capped, self.floored = np.isfinite(h.upper).nonzero()[0], np.isfinite(h.lower).nonzero()[0]
        self._objective_on_rows = h.with_blocks(tuple(self.losses)) if self.parts else h
        self.count = self.bound.size + self.capped.size + self.floored.size
        self._hosts = list(linear.f.blocks)
        self.smooth_parts: list[Part] = []
        self.penalties: list[Penalty] = []
        for part in self.parts:
            if part.block.function.smooth:
                self.smooth_parts.append(part)
            else:
                self.penalties += self._host(part)

    def constraints(self, z: Array) -> Array:
        """G, from the rows z."""
        if not self.count:
            return self.bound
        totals, sizes = -self.bound, np.zeros(self.bound.size)
        for part in self.parts:
            tally(part.block.values(z), part.owner, totals, sizes)
        h = self.linear.h
        return np.concatenate([totals, z[self.capped] - h.upper[self.capped], h.lower[self.floored] - z[self.floored]])

    def row_gradient(self, z: Array, w: Array) -> Array:
        """The gradient of f + w'g with respect to the rows."""
        y = self._objective_on_rows.value_and_gradient(z, with_value=False)[1]
        for part in self.smooth_parts:
            part.block.write(y, w[part.owner] * part.block.gradient(z))
        if self.count > self.bound.size:
            y[self.capped] += w[self.bound.size : self.count - self.floored.size]
            y[self.floored] -= w[self.count - self.floored.size :]
        return y

    def row_curvature(self, w: Array, objective: float, unbounded: float = np.inf) -> Array:
        """A bound on the curvature of objective * f + w'g in each row. `unbounded` stands in where there is none."""
        curvature = objective * self.linear.h.curvature
        weighted = [(block, objective) for block in self.losses]
        for block, factor in weighted + [(part.block, w[part.owner]) for part in self.smooth_parts]:
            lipschitz = block.function.lipschitz if block.function.lipschitz < np.inf else unbounded
            bound = lipschitz * block.inner_step(np.ones(curvature.size))
            block.write(curvature, np.where(factor > 0, factor * bound, 0.0))
        return curvature

    def hessian(self, of_rows: Array, roots: Array, with_P: bool = True) -> Callable[[Array], Array]:
        """The product with K' diag(of_rows) K + P, scaled on both sides by `roots`."""
        K, P = self.linear.K, self.linear.P if with_P else None
        return lambda v: roots * (K.T.apply(of_rows * K.apply(roots * v)) + (0.0 if P is None else P.apply(roots * v)))

    def multipliers(self, point: Point) -> Array:
        """The w >= 0 for which the constraints' gradients fit the point's y best, by least squares for each."""
        along, squares = np.zeros((2, self.bound.size))
        for part in self.smooth_parts:
            gradient = part.block.gradient(point.z)
            along += np.bincount(part.owner, (gradient * part.block.read(point.y)).sum(axis=0), along.size)
            squares += np.bincount(part.owner, (gradient**2).sum(axis=0), along.size)
        return np.maximum(0, np.concatenate([along / (squares + 1e-300), point.y[self.capped], -point.y[self.floored]]))

    def nonsmooth(self, w: Array) -> Separable:
        """f~ + w'g~ over X."""
        if not self.penalties:
            return self.linear.f
        blocks = list(self._hosts)
        for penalty in self.penalties:
            host, added = blocks[penalty.host], w[penalty.part.owner] * penalty.part.block.weight
            blocks[penalty.host] = host.with_weight(host.weight + np.bincount(penalty.groups, added, host.weight.size))
        return self.linear.f.with_blocks(tuple(blocks))

    def share_out(self, x: Array, subgradient: Array, w: Array, y: Array) -> Array:
        """Given a subgradient of `nonsmooth(w)`, move the shares of g~ into its rows of y, and return the rest."""
        function = self.nonsmooth(w)
        rest = subgradient.copy()
        of_blocks = subgradient - function.plain_gradient(x)
        for penalty in self.penalties:
            host, block = function.blocks[penalty.host], penalty.part.block
            whole = (
                np.clip(host.read(of_blocks), *host.slopes(x)) if host.function.elementwise else host.read(of_blocks)
            )
            share = (whole / host.weight)[:, penalty.groups] * w[penalty.part.owner] * block.weight
            block.write(y, share / penalty.gain)
            np.subtract.at(rest, host.index[:, penalty.groups], share)
        return rest

    def _host(self, part: Part) -> Iterator[Penalty]:
        """Assign each group of a non-smooth part to a block of f~: an equal one, or a new one on free coordinates."""
        block = part.block
        f = self.linear.f
        if (on_x := self.linear.on_variables(block)) is None:
            raise NotSeparable(f"{block.function.name} is not smooth, and its argument mixes variables", block.index)
        gain = self.linear.K.sparse.data[self.linear.K.sparse.indptr[block.index]]
        waiting = np.ones(block.weight.size, bool)
        for host in range(len(self._hosts) + 1):
            if host == len(self._hosts):
                _, firsts = np.unique(on_x.index[0, waiting], return_index=True)
                new = on_x.only(np.flatnonzero(waiting)[firsts])
                taken = f.with_blocks(tuple(self._hosts)).covered()
                if not block.function.elementwise:
                    taken |= f.boxed | (f.curvature > 0)
                if taken[new.index].any() or np.unique(new.index).size < new.index.size:
                    break
                self._hosts.append(new.replace(weight=np.full(firsts.size, NEGLIGIBLE)))
            groups = self._hosts[host].matching_groups(on_x, f.size)
            hosted = waiting & (groups >= 0)
            if hosted.any():
                yield Penalty(Part(block.only(hosted), part.owner[hosted]), host, groups[hosted], gain[:, hosted])
            waiting &= ~hosted
            if not waiting.any():
                return
        raise NotSeparable(
            f"{block.function.name} shares its variables with another non-smooth term or set", block.index
        )


def _as_constraints(block: Block) -> tuple[list[tuple[Block, Array]], Array]:
    """A set on the rows as inequalities: its members with their owners, and the right-hand sides."""
    function, (size, groups) = block.function, block.index.shape
    if isinstance(function, Ball):
        squares = Block(Square(), block.index.reshape(1, -1), np.ones(size * groups))
        return [(squares, np.tile(np.arange(groups), size))], np.ones(groups)
    if isinstance(function, Sublevel):
        members = [member.replace(index=block.index[member.index, 0]) for member in function.members]
        return list(zip(members, function.owners)), function.bound
    fault = "is a cone" if function.is_set else "is not smooth"
    raise NotSeparable(f"{function.name} {fault}, and its argument is not a plain variable of its own", block.index)
