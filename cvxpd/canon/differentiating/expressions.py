"""The derivative of a constant expression by its Parameters, and its transpose.

A gradient G means that a change D changes the loss by sum(real(conj(G) * D)). The usual atoms have formulas, and any
other has central differences of its value.
"""

from collections.abc import Callable, Iterator, Mapping
from typing import Any

import cvxpy as cp
import numpy as np
import scipy.sparse as sp
from cvxpy import Expression
from cvxpy.atoms.affine.add_expr import AddExpression
from cvxpy.atoms.affine.binary_operators import DivExpression, MulExpression, multiply
from cvxpy.atoms.affine.broadcast_to import broadcast_to
from cvxpy.atoms.affine.concatenate import Concatenate
from cvxpy.atoms.affine.conj import conj
from cvxpy.atoms.affine.cumsum import cumsum
from cvxpy.atoms.affine.diag import diag_mat, diag_vec
from cvxpy.atoms.affine.hstack import Hstack
from cvxpy.atoms.affine.imag import imag
from cvxpy.atoms.affine.promote import Promote
from cvxpy.atoms.affine.real import real
from cvxpy.atoms.affine.reshape import reshape
from cvxpy.atoms.affine.sum import Sum
from cvxpy.atoms.affine.transpose import transpose
from cvxpy.atoms.affine.unary_operators import NegExpression
from cvxpy.atoms.affine.upper_tri import upper_tri
from cvxpy.atoms.affine.vstack import Vstack
from cvxpy.atoms.elementwise.elementwise import Elementwise
from cvxpy.atoms.elementwise.exp import exp
from cvxpy.atoms.elementwise.log import log

from cvxpd.canon.differentiating.gradients import Gradient, Outer, summed_to, total, written_out
from cvxpd.canon.operator import OperatorProduct
from cvxpd.canon.reading.affine import axes_of
from cvxpd.canon.reading.classes import POWERS, WRAPS, class_of
from cvxpd.canon.reading.constants import Snapshot
from cvxpd.canon.reading.numeric import INDEXING, numeric
from cvxpd.canon.reading.tree import bottom_up, fixed, is_atom
from cvxpd.linalg.arrays import Array, Matrix, as_array
from cvxpd.runtime.caching import cached_property

#: The step of a difference, relative to its argument.
STEP = 1e-6
#: These have no value, or read only one triangle, unless their argument is symmetric.
OF_SYMMETRIC_MATRICES = {cp.lambda_max, cp.lambda_sum_largest, cp.log_det, cp.tr_inv, cp.von_neumann_entr}


class ConstantExpression:
    """`nodes` are its atoms that depend on Parameters, each after its arguments.

    `hidden` are the ids of the Parameters that it holds in another way, such as an exponent, which it cannot follow.
    """

    def __init__(self, root: Expression) -> None:
        self.root, self.nodes, self.hidden = root, list[Expression](), set[int]()
        #: The ids of the Parameters below each node, by its id.
        self._below: dict[int, set[int]] = {}
        for node in bottom_up(root, self._below, fixed):
            below = set[int]().union(*(self._below.get(id(arg), ()) for arg in node.args)) if is_atom(node) else set()
            if below:
                self.nodes.append(node)
            if isinstance(node, cp.Parameter):
                below = {id(node)}
            elif not is_atom(node):
                self.hidden.update(map(id, node.parameters()))
            else:
                held = (value for value in vars(node).values() if isinstance(value, Expression))
                self.hidden.update(id(parameter) for value in held for parameter in value.parameters())
            self._below[id(node)] = below

    @cached_property
    def is_affine(self) -> bool:
        """In its Parameters."""
        for node in self.nodes:
            rule, varying = RULES.get(class_of(node)), [bool(self._below.get(id(arg))) for arg in node.args]
            is_product = rule in (_Entrywise, _MatrixProduct)
            if rule is None or (is_product and varying[1] and (varying[0] or class_of(node) is DivExpression)):
                return False
        return True

    def push(self, snapshot: Snapshot, changes: Mapping[int, Matrix], kinks: set[str]) -> Matrix:
        """The change of the value. Those of the Parameters are given by id, and one of them must be in it.

        The names of atoms that have no derivative at their arguments are added to `kinks`.
        """
        if not self.nodes:
            return changes[id(self.root)]
        found, values = dict(changes), _Values(self.root, snapshot)
        for node in self.nodes:
            rule = _rule(node, values, kinks)
            if parts := [rule.push(k, found[id(arg)]) for k, arg in enumerate(node.args) if id(arg) in found]:
                found[id(node)] = sum(parts[1:], parts[0])
        return found[id(self.root)].real

    def pull(
        self, snapshot: Snapshot, gradient: Gradient, wanted: set[int], kinks: set[str]
    ) -> Iterator[tuple[int, Gradient]]:
        """The transpose of `push`, as the gradients of the wanted Parameters by id."""
        found, values = {id(self.root): [gradient]}, _Values(self.root, snapshot)
        for node in reversed(self.nodes):
            if id(node) in found:
                rule, of_node = _rule(node, values, kinks), total(found.pop(id(node)))
                for k, arg in enumerate(node.args):
                    if not wanted.isdisjoint(self._below.get(id(arg), ())):
                        found.setdefault(id(arg), []).append(rule.pull(k, of_node))
        return ((key, total(parts)) for key, parts in found.items())


class _Values:
    """The nodes' values, which only a rule that is not linear asks for."""

    def __init__(self, root: Expression, snapshot: Snapshot) -> None:
        self._root, self.snapshot = root, snapshot

    @cached_property
    def by_id(self) -> dict[int, Matrix]:
        return self.snapshot.node_values(self._root, set())


class _Rule:
    """An atom's derivative by its argument k. This one takes differences."""

    def __init__(self, node: Expression, values: _Values, kinks: set[str]) -> None:
        self.node, self._values, self._kinks = node, values, kinks

    @property
    def args(self) -> list[Matrix]:
        values = self._values.by_id
        return [values[id(arg)] if id(arg) in values else np.ones(arg.shape) for arg in self.node.args]

    def push(self, k: int, change: Matrix) -> Matrix:
        change = as_array(change)
        if class_of(self.node) in OF_SYMMETRIC_MATRICES:
            change = (change + _adjoint(change)) / 2
        size = np.abs(change).max()
        return size * self.slope(k, change / size, self.scale(k)) if size else np.zeros(self.node.shape)

    def pull(self, k: int, gradient: Gradient) -> Gradient:
        gradient, arg = written_out(gradient), self.node.args[k]
        found = np.zeros(arg.shape, complex if arg.is_complex() else float)
        for place in np.ndindex(arg.shape) if gradient.any() else ():
            for unit in (1.0, 1j) if arg.is_complex() else (1.0,):
                change = np.zeros_like(found)
                change[place] = unit
                found[place] += unit * np.vdot(gradient, self.push(k, change)).real
        return found

    def scale(self, k: int) -> float:
        return float(np.abs(self.args[k]).max()) or 1.0

    def with_argument(self, k: int, value: Matrix, args: list[Matrix]) -> Matrix:
        return numeric(self._values.snapshot.resolved(self.node, set()), [*args[:k], value, *args[k + 1 :]])

    def slope(
        self, k: int, direction: Array | complex, scale: Array | float, args: list[Matrix] | None = None
    ) -> Array:
        """A central difference. Unlike curvature, a kink bends the value no more over ten steps than over one."""
        args, step = args or self.args, STEP * scale
        centre = as_array(args[k])
        far_left, left, middle, right, far_right = (
            as_array(self.with_argument(k, np.asarray(centre + multiple * step * direction), args))
            for multiple in (-10, -1, 0, 1, 10)
        )
        bend, far_bend = np.abs(left - 2 * middle + right), np.abs(far_left - 2 * middle + far_right)
        is_smooth = bend <= 0.05 * far_bend + 1e-4 * np.abs(right - left).max() + 1e-13 * np.abs(middle).max()
        if not is_smooth.all():
            self._kinks.add(type(self.node).__name__)
        return np.nan_to_num((right - left) / (2 * step), posinf=0.0, neginf=0.0)


class _Elementwise(_Rule):
    """Each entry of the value depends on one entry of each argument, so all of them can move at once."""

    def slopes(self, k: int, unit: complex) -> Array:
        args = [np.broadcast_to(as_array(arg), self.node.shape) for arg in self.args]
        if formula := SLOPES.get(class_of(self.node)):
            slopes = formula(self._values.snapshot.resolved(self.node, set()), args[0])
            if not np.isfinite(slopes).all():
                self._kinks.add(type(self.node).__name__)
            return unit * np.nan_to_num(slopes, posinf=0.0, neginf=0.0)
        sizes = np.abs(args[k])
        return self.slope(k, unit, np.maximum(sizes, 1e-3 * self.scale(k)), args)

    def push(self, k: int, change: Matrix) -> Matrix:
        change = as_array(change)
        moved = self.slopes(k, 1.0) * change.real
        return moved + self.slopes(k, 1j) * change.imag if self.node.args[k].is_complex() else moved

    def pull(self, k: int, gradient: Gradient) -> Gradient:
        gradient, arg = written_out(gradient), self.node.args[k]
        if not gradient.any():
            return np.zeros(arg.shape)
        units = (1.0, 1j) if arg.is_complex() else (1.0,)
        return summed_to(np.sum([unit * (gradient.conj() * self.slopes(k, unit)).real for unit in units], 0), arg.shape)


class _Linear(_Rule):
    """A linear function of one argument, whose transpose is in a table."""

    def push(self, k: int, change: Matrix) -> Matrix:
        return numeric(self.node, [change])

    def pull(self, k: int, gradient: Gradient) -> Gradient:
        kind = class_of(self.node)
        if isinstance(gradient, Outer) and kind in FACTORED_TRANSPOSES and getattr(self.node, "axes", None) is None:
            return FACTORED_TRANSPOSES[kind](gradient)
        return TRANSPOSES[kind](self.node, written_out(gradient))


class _Moving(_Rule):
    """It only moves entries, so its value for an array of their numbers shows where each has gone."""

    def push(self, k: int, change: Matrix) -> Matrix:
        return numeric(self.node, [change if j == k else np.zeros(arg.shape) for j, arg in enumerate(self.node.args)])

    def pull(self, k: int, gradient: Gradient) -> Gradient:
        arg, gradient = self.node.args[k], written_out(gradient)
        numbers = as_array(self.push(k, np.arange(1.0, arg.size + 1).reshape(arg.shape))).astype(np.intp)
        found = np.zeros(arg.size + 1, gradient.dtype)
        np.add.at(found, numbers.ravel(), gradient.ravel())
        return found[1:].reshape(arg.shape)


class _Sum(_Rule):
    def push(self, k: int, change: Matrix) -> Matrix:
        return change if change.shape == self.node.shape else np.broadcast_to(as_array(change), self.node.shape)

    def pull(self, k: int, gradient: Gradient) -> Gradient:
        shape = self.node.args[k].shape
        return gradient if shape == self.node.shape else summed_to(written_out(gradient), shape)


class _Entrywise(_Rule):
    """A product or a quotient, entry by entry."""

    def slopes(self, k: int) -> Array:
        first, second = map(as_array, self.args)
        if class_of(self.node) is DivExpression:
            return -first / second**2 if k else 1 / second
        return first if k else second

    def push(self, k: int, change: Matrix) -> Matrix:
        return np.asarray(self.slopes(k) * as_array(change))

    def pull(self, k: int, gradient: Gradient) -> Gradient:
        return summed_to(np.asarray(self.slopes(k).conj() * written_out(gradient)), self.node.args[k].shape)


class _MatrixProduct(_Rule):
    def push(self, k: int, change: Matrix) -> Matrix:
        return self.with_argument(k, change, self.args)

    def pull(self, k: int, gradient: Gradient) -> Gradient:
        (left, right), shape = self.args, self.node.args[k].shape
        if isinstance(gradient, Outer) and left.ndim == right.ndim == 2:
            U, V = gradient
            return Outer(left.conj().T @ U, V) if k else Outer(U, right.conj() @ V)
        # A vector counts as a row on the left, and as a column on the right.
        left, right = left[None] if left.ndim == 1 else left, right[:, None] if right.ndim == 1 else right
        stacked = np.broadcast_shapes(left.shape[:-2], right.shape[:-2])
        G = written_out(gradient).reshape(*stacked, left.shape[-2], right.shape[-1])
        if not stacked and len(shape) == 2 and not sp.issparse(other := left if k else right):
            return Outer(other.conj().T, G.T) if k else Outer(G, other.conj())
        found = _adjoint(left) @ G if k else G @ _adjoint(right)
        return summed_to(found, (right if k else left).shape).reshape(shape)


def _adjoint(matrices: Matrix) -> Matrix:
    return matrices.conj().T if matrices.ndim == 2 else matrices.conj().mT


def _rule(node: Expression, values: _Values, kinks: set[str]) -> _Rule:
    rule = RULES.get(class_of(node), _Elementwise if isinstance(node, Elementwise) else _Rule)
    if rule is _MatrixProduct and not all(arg.shape for arg in node.args):
        rule = _Entrywise
    return rule(node, values, kinks)


def _spread_sum(atom: Expression, gradient: Array) -> Array:
    shape = atom.args[0].shape
    axes = range(len(shape)) if atom.axis is None else axes_of(atom.axis, shape)
    return np.broadcast_to(gradient.reshape([1 if axis in axes else n for axis, n in enumerate(shape)]), shape)


def _reversed_cumsum(atom: Expression, gradient: Array) -> Array:
    sums = np.flip(np.flip(np.atleast_1d(gradient), atom.axis).cumsum(atom.axis), atom.axis)
    return sums.reshape(atom.args[0].shape)


#: The derivatives of the elementwise atoms for which a difference would be least exact.
SLOPES: dict[type, Callable[[Any, Array], Array]] = {
    log: lambda atom, x: 1 / x,
    exp: lambda atom, x: np.exp(x),
    **dict.fromkeys(POWERS, lambda atom, x: (p := float(atom.p.value)) * x ** (p - 1)),
}
TRANSPOSES: dict[type, Callable[[Any, Array], Array]] = {
    **dict.fromkeys(WRAPS, lambda atom, G: G),
    **dict.fromkeys((Promote, broadcast_to), lambda atom, G: summed_to(G, atom.args[0].shape)),
    NegExpression: lambda atom, G: -G,
    real: lambda atom, G: G.real,
    imag: lambda atom, G: 1j * G.real,
    conj: lambda atom, G: G.conj(),
    transpose: lambda atom, G: G.transpose(None if atom.axes is None else np.argsort(np.mod(atom.axes, G.ndim))),
    Sum: _spread_sum,
    cumsum: _reversed_cumsum,
    OperatorProduct: lambda atom, G: atom.implicit().T.apply(G.real.ravel()).reshape(atom.args[0].shape),
}
FACTORED_TRANSPOSES: dict[type, Callable[[Outer], Outer]] = {
    **dict.fromkeys(WRAPS, lambda G: G),
    NegExpression: lambda G: Outer(-G.left, G.right),
    transpose: lambda G: G.T,
}
RULES: dict[type, type[_Rule]] = {
    **dict.fromkeys(TRANSPOSES, _Linear),
    **dict.fromkeys((*INDEXING, reshape, Hstack, Vstack, Concatenate, diag_vec, diag_mat, upper_tri), _Moving),
    AddExpression: _Sum,
    multiply: _Entrywise,
    DivExpression: _Entrywise,
    MulExpression: _MatrixProduct,
}
