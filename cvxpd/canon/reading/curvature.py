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
                self._learn(root)
            except RecursionError:
                for node in bottom_up(root, self._known, lambda atom: atom.args if _traits(atom.__class__) else []):
                    self._learn(node)
        return self._known[id(root)]

    def _learn(self, node: Expression) -> int:
        known = self._known
        if (traits := _traits(node.__class__)) is None:
            if getattr(node, "_sparse", False):  # Private. It marks a Constant that holds a sparse matrix.
                _secure(node.value)
            own = LEAVES.get(type(node)) or _declared(node)
        else:
            own = _composed(
                node, traits, [known[id(arg)] if id(arg) in known else self._learn(arg) for arg in node.args]
            )
        known[id(node)] = own
        return own

    def _is_dcp(self, part: Constraint | cp.Minimize | cp.Maximize) -> bool:
        if type(part) is SOC:
            return all(map(self.is_affine, part.args))
        required = REQUIRED.get(type(part))
        return part.is_dcp() if required is None else self.of(part.expr) & required == required


class Traits(NamedTuple):
    """Of a class of atoms."""

    #: It is constant only if its arguments are, or if it is empty.
    plain: bool
    affine: bool
    #: Affine, and increasing in every argument.
    rising: bool
    #: Affine once an argument is constant.
    bilinear: bool


@lru_cache(maxsize=1024)
def _traits(kind: Any) -> Traits | None:
    """None if the class does not follow the rule of composition, and must be asked."""

    def inherits(parent: Any, *methods: str) -> bool:
        return issubclass(kind, parent) and all(getattr(kind, name) is getattr(parent, name) for name in methods)

    if not inherits(Atom, "is_convex", "is_concave", "is_affine"):
        return None
    affine = inherits(AffAtom, "is_atom_convex", "is_atom_concave")
    rising = affine and inherits(AffAtom, "is_incr", "is_decr")
    return Traits(inherits(Atom, "is_constant"), affine, rising, kind in (multiply, MulExpression))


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
    least = min(args) if args else CONSTANT
    if (least == CONSTANT or 0 in atom.shape) if traits.plain else atom.is_constant():
        return CONSTANT
    if traits.rising:
        return AFFINE if least >= AFFINE else reduce(and_, args)
    if traits.affine or (traits.bilinear and CONSTANT in args):
        own = AFFINE
    elif type(atom) is QuadForm and _is_positive_definite(atom.args[1]):
        own = CONVEX
    else:
        own = CONVEX * bool(atom.is_atom_convex()) + CONCAVE * bool(atom.is_atom_concave())
    if least < AFFINE:
        for number, arg in enumerate(args):
            if own and arg < AFFINE:
                rising, falling = arg and atom.is_incr(number), arg and atom.is_decr(number)
                own &= (arg if rising else 0) | (AFFINE - arg if falling else 0)
    return own


def _is_positive_definite(matrix: Expression) -> bool:
    """A factorisation is quicker than CVXPY's search for the least eigenvalue, which is left for the other cases."""
    value = matrix.value if type(matrix) is cp.Constant else None
    plain = isinstance(value, np.ndarray) and value.ndim == 2 and value.dtype == float and np.isfinite(value).all()
    return bool(plain and lapack.dpotrf(matrix.value.T, lower=True, clean=False)[1] == 0)
