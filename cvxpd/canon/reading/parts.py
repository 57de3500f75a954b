"""CVXPY's reduction of a complex problem to a real one, with each node rewritten once and Parameters left in place."""

from collections.abc import Mapping
from typing import Any

import cvxpy as cp
from cvxpy import Expression
from cvxpy.atoms.affine.wraps import nsd_wrap, psd_wrap, skew_symmetric_wrap, symmetric_wrap
from cvxpy.reductions import Complex2Real

from cvxpd.canon.reading.tree import bottom_up, is_atom
from cvxpd.linalg.arrays import Array

#: The real and imaginary parts of an expression or a constraint. None stands for zero.
Parts = tuple[Any, Any]


class RealParts(Complex2Real):
    def __init__(self) -> None:
        super().__init__()
        self._done: dict[int, tuple[Parts, Expression]] = {}

    def reduced_values(self, values: Mapping[int, Array]) -> Mapping[int, Array]:
        return self.var_backward(values)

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
        if not is_atom(node):
            return super().canonicalize_tree(node, real2imag, leaf_map)
        real, imaginary = map(list, zip(*(self._done[id(arg)][0] for arg in node.args)))
        if all(own is arg and other is None for own, other, arg in zip(real, imaginary, node.args)):
            return node, None
        if type(node) is cp.quad_over_lin and node.axis is None and real[0] is not None and imaginary[0] is not None:
            # CVXPY's rule stacks the two parts entry by entry, which takes seconds for an image.
            return node.copy([cp.hstack([cp.vec(own[0], order="F") for own in (real, imaginary)]), real[1]]), None
        return self.canonicalize_expr(node, real, imaginary, real2imag, leaf_map)


def _of_parameter(parameter: cp.Parameter) -> Parts:
    real, imaginary = cp.real(parameter), cp.imag(parameter)
    if parameter.is_imag():
        return None, imaginary
    if parameter.ndim == 2 and parameter.is_hermitian():
        wrap = psd_wrap if parameter.is_psd() else nsd_wrap if parameter.is_nsd() else symmetric_wrap
        # A value may be Hermitian only up to rounding.
        return wrap((real + real.T) / 2), skew_symmetric_wrap((imaginary - imaginary.T) / 2)
    return real, imaginary
