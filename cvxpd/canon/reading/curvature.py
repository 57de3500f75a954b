"""The rules of DCP, applied once to each node, at any depth.

They are CVXPY's rules, but its own answers go through caches that cost as much as reading the model does.
"""

from functools import lru_cache, reduce
from operator import and_
from typing import Any, NamedTuple

import cvxpy as cp
import numpy as np
from cvxpy import Expression
from cvxpy.atoms.affine.affine_atom import AffAtom
from cvxpy.atoms.affine.binary_operators import MulExpression, multiply
from cvxpy.atoms.atom import Atom
from cvxpy.atoms.quad_form import QuadForm
from cvxpy.constraints import PSD, SOC, Constraint, Equality, Inequality
from scipy.linalg import lapack

from cvxpd.canon.reading.tree import bottom_up
from cvxpd.linalg.arrays import Matrix
from cvxpd.linalg.validation import check_structure

#: A node's curvature is a set of these bits.
CONVEX, CONCAVE, AFFINE, CONSTANT = 1, 2, 3, 7
#: What the commonest objectives and constraints ask of their expressions.
REQUIRED = {cp.Minimize: CONVEX, cp.Maximize: CONCAVE, Inequality: CONVEX, Equality: AFFINE, PSD: AFFINE}
LEAVES = {cp.Constant: CONSTANT, cp.Variable: AFFINE}


class Curvatures:
    def __init__(self) -> None:
        self._known: dict[int, int] = {}
        self._roots: list[Expression] = []  # They keep the nodes alive, so that no id is used again.

    def is_dcp(self, problem: cp.Problem) -> bool:
        return all(map(self._is_dcp, [problem.objective, *problem.constraints]))

    def is_constant(self, node: Expression) -> bool:
        return (self._known.get(id(node)) or self.of(node)) == CONSTANT

    def is_affine(self, node: Expression) -> bool:
        return self.of(node) >= AFFINE

    def is_convex(self, node: Expression) -> bool:
        return bool(self.of(node) & CONVEX)

    def varying(self, atom: Expression) -> list[Expression]:
        return [arg for arg in atom.args if (self._known.get(id(arg)) or self.of(arg)) != CONSTANT]

    def of(self, root: Expression) -> int:
        if id(root) not in self._known:
            self._roots.append(root)
            try:
                self._compute(root)
            except RecursionError:
                for node in bottom_up(root, self._known, lambda atom: atom.args if _traits(atom.__class__) else []):
                    self._compute(node)
        return self._known[id(root)]

    def _compute(self, node: Expression) -> int:
        known = self._known
        if (traits := _traits(node.__class__)) is None:
            if getattr(node, "_sparse", False):  # Private. It marks a Constant that holds a sparse matrix.
                _secure(node.value)
            curvature = LEAVES.get(type(node)) or _declared(node)
            if curvature == AFFINE and 0 in node.shape:  # An empty variable is constant, as an empty atom is.
                curvature = CONSTANT
        else:
            args = [known[id(arg)] if id(arg) in known else self._compute(arg) for arg in node.args]
            curvature = _composed(node, traits, args)
        known[id(node)] = curvature
        return curvature

    def _is_dcp(self, part: Constraint | cp.Minimize | cp.Maximize) -> bool:
        if type(part) is SOC:
            return all(map(self.is_affine, part.args))
        required = REQUIRED.get(type(part))
        return part.is_dcp() if required is None else self.of(part.expr) & required == required


class Traits(NamedTuple):
    """What can be said of a whole class of atoms, which spares asking each one."""

    #: It is constant only if its arguments are, or if it is empty.
    constant_by_arguments: bool
    affine: bool
    #: Affine, and increasing in every argument.
    increasing: bool
    #: Affine once an argument is constant.
    bilinear: bool


@lru_cache(maxsize=1024)
def _traits(kind: Any) -> Traits | None:
    """The class's traits. None if it overrides the composition rule, so that its nodes must be asked."""

    def inherits(parent: Any, *methods: str) -> bool:
        return parent in kind.__mro__ and all(getattr(kind, name) is getattr(parent, name) for name in methods)

    if not inherits(Atom, "is_convex", "is_concave", "is_affine"):
        return None
    affine = inherits(AffAtom, "is_atom_convex", "is_atom_concave")
    increasing = affine and inherits(AffAtom, "is_incr", "is_decr")
    return Traits(inherits(Atom, "is_constant"), affine, increasing, kind in (multiply, MulExpression))


def _secure(matrix: Matrix) -> None:
    """Make a Constant's sparse value safe for CVXPY's questions about it. This walk is the first to meet it.

    To tell whether a complex matrix is imaginary, CVXPY takes `abs(matrix.real)`. That sorts a view of the values but
    a copy of the indices, and so scrambles an unsorted matrix. A complex value is CVXPY's copy, and may be sorted.
    """
    check_structure(matrix, "The value of a constant, a matrix")
    if matrix.dtype == complex:
        matrix.sum_duplicates()


def _declared(node: Expression) -> int:
    return CONSTANT if node.is_constant() else CONVEX * node.is_convex() + CONCAVE * node.is_concave()


def _composed(atom: Atom, traits: Traits, args: list[int]) -> int:
    """The atom's curvature from those of its arguments."""
    weakest = min(args) if args else CONSTANT
    if (weakest == CONSTANT or 0 in atom.shape) if traits.constant_by_arguments else atom.is_constant():
        return CONSTANT
    if traits.increasing:
        return AFFINE if weakest >= AFFINE else reduce(and_, args)
    if traits.affine or (traits.bilinear and CONSTANT in args):
        curvature = AFFINE
    elif type(atom) is QuadForm and _is_positive_definite(atom.args[1]):
        curvature = CONVEX
    else:
        curvature = CONVEX * bool(atom.is_atom_convex()) + CONCAVE * bool(atom.is_atom_concave())
    if weakest < AFFINE:
        for number, arg in enumerate(args):
            if curvature and arg < AFFINE:
                increasing, decreasing = arg and atom.is_incr(number), arg and atom.is_decr(number)
                # AFFINE - arg swaps CONVEX and CONCAVE.
                curvature &= (arg if increasing else 0) | (AFFINE - arg if decreasing else 0)
    return curvature


def _is_positive_definite(matrix: Expression) -> bool:
    """A test by Cholesky, which is quicker than CVXPY's search for the least eigenvalue. False leaves it to that."""
    value = matrix.value if type(matrix) is cp.Constant else None
    is_finite_array = (
        isinstance(value, np.ndarray) and value.ndim == 2 and value.dtype == float and np.isfinite(value).all()
    )
    return bool(is_finite_array and lapack.dpotrf(matrix.value.T, lower=True, clean=False)[1] == 0)
