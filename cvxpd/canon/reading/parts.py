"""CVXPY's reduction of a complex problem to a real one, with each node rewritten once and Parameters left in place."""

from collections.abc import Mapping
from copy import copy
from typing import Any

import cvxpy as cp
import numpy as np
from cvxpy import Expression
from cvxpy.atoms.affine.add_expr import AddExpression
from cvxpy.atoms.affine.binary_operators import MulExpression
from cvxpy.atoms.affine.wraps import nsd_wrap, psd_wrap, skew_symmetric_wrap, symmetric_wrap
from cvxpy.reductions import Complex2Real
from cvxpy.reductions.complex2real.canonicalizers import CANON_METHODS
from cvxpy.reductions.solution import Solution

from cvxpd.canon.reading.atom_rules import upper_triangle
from cvxpd.canon.reading.classes import with_args
from cvxpd.canon.reading.tree import bottom_up, is_atom
from cvxpd.linalg.arrays import Array

#: The real and imaginary parts of an expression or a constraint. None stands for zero.
Parts = tuple[Any, Any]
#: CVXPY's rules for sums and for products, which ask nothing of an atom but copies with other arguments.
COPYING = {CANON_METHODS[AddExpression], CANON_METHODS[MulExpression]}


class RealParts(Complex2Real):
    def __init__(self) -> None:
        super().__init__()
        self._done: dict[int, tuple[Parts, Expression]] = {}

    def reduced_values(self, values: Mapping[int, Array]) -> Mapping[int, Array]:
        return self.var_backward(values)

    def invert(self, solution: Solution, inverse_data: Any) -> Solution:
        """Hermitian values are put together first, since CVXPY would build a sparse matrix for each."""
        values = copy(solution.primal_vars)
        if solution.status in cp.settings.SOLUTION_PRESENT:  # A part that the model never uses is zero.
            parts = [part for pair in self.canon_methods._variables.values() for part in pair if part is not None]
            for variable in [*parts, *(variable for variable in inverse_data.id2var.values() if variable.is_real())]:
                values.setdefault(variable.id, np.zeros(variable.shape))
        for variable, (real, imaginary) in self.canon_methods._variables.items():  # Private.
            if variable.is_hermitian() and imaginary is not None and imaginary.id in values:
                places, signs = _skew_layout(variable.shape[0])
                values[real.id] = values[real.id] + 1j * signs * values.pop(imaginary.id)[places]
        whole = Solution(solution.status, solution.opt_val, values, solution.dual_vars, solution.attr)
        return super().invert(whole, inverse_data)

    def canonicalize_tree(self, root: Any, real2imag: dict[int, int], leaf_map: dict[Expression, Parts]) -> Parts:
        if not isinstance(root, Expression):
            return super().canonicalize_tree(root, real2imag, leaf_map)
        for node in bottom_up(root, self._done, lambda atom: atom.args):
            self._done[id(node)] = self._parts(node, real2imag, leaf_map), node
        return self._done[id(root)][0]

    def _parts(self, node: Expression, real2imag: dict[int, int], leaf_map: dict[Expression, Parts]) -> Parts:
        if not node.args and not node.is_complex():
            return node, None
        if isinstance(node, cp.Parameter):
            return _of_parameter(node)
        if type(node) is cp.Variable and node.attributes["hermitian"] and node.size > 1:
            return self._of_hermitian(node)
        if not is_atom(node):
            return super().canonicalize_tree(node, real2imag, leaf_map)
        real, imaginary = map(list, zip(*(self._done[id(arg)][0] for arg in node.args)))
        if all(re is arg and im is None for re, im, arg in zip(real, imaginary, node.args)):
            return node, None
        if type(node) is cp.quad_over_lin and node.axis is None and real[0] is not None and imaginary[0] is not None:
            # CVXPY's rule stacks the two parts entry by entry, which takes seconds for an image.
            return node.copy([cp.hstack([cp.vec(parts[0], order="F") for parts in (real, imaginary)]), real[1]]), None
        if (method := CANON_METHODS.get(type(node))) in COPYING:
            return method(_Copier(node), real, imaginary, real2imag)
        return self.canonicalize_expr(node, real, imaginary, real2imag, leaf_map)

    def _of_hermitian(self, variable: cp.Variable) -> Parts:
        """A Hermitian variable's parts, as in CVXPY, but with an index in place of a product with a sparse matrix."""
        side = variable.shape[0]
        parts = cp.Variable(variable.shape, symmetric=True), cp.Variable(side * (side - 1) // 2)
        real, imaginary = self.canon_methods._variables.setdefault(variable, parts)  # Private.
        places, signs = _skew_layout(side)
        return real, skew_symmetric_wrap(cp.multiply(signs, imaginary[places]))


class _Copier:
    """Stands in for an atom, and spares its copies the constructor's checks if their arguments keep their shapes."""

    def __init__(self, atom: Expression) -> None:
        self._atom = atom

    def copy(self, args: list[Expression]) -> Expression:
        alike = [arg.shape for arg in args] == [arg.shape for arg in self._atom.args]
        return with_args(self._atom, args) if alike else self._atom.copy(args)


def _skew_layout(side: int) -> tuple[Array, Array]:
    """For each entry of a skew-symmetric matrix, its place in the strict upper triangle, and its sign."""
    (i, j), places = upper_triangle(side - 1), np.zeros((side, side), int)
    places[i, j + 1] = np.arange(i.size)
    return places + places.T, np.sign(np.arange(side, dtype=float) - np.arange(side)[:, None])


def _of_parameter(parameter: cp.Parameter) -> Parts:
    real, imaginary = cp.real(parameter), cp.imag(parameter)
    if parameter.is_imag():
        return None, imaginary
    if parameter.ndim == 2 and parameter.is_hermitian():
        wrap = psd_wrap if parameter.is_psd() else nsd_wrap if parameter.is_nsd() else symmetric_wrap
        # A value may be Hermitian only up to rounding.
        return wrap((real + real.T) / 2), skew_symmetric_wrap((imaginary - imaginary.T) / 2)
    return real, imaginary
