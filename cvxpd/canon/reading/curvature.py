"""The rules of DCP, applied once to each node and without recursion.

They are CVXPY's rules, but its own answers go through caches that cost as much as reading the model does.
"""

from functools import lru_cache
from typing import Any

import cvxpy as cp
import numpy as np
from cvxpy import Expression
from cvxpy.atoms.affine.affine_atom import AffAtom
from cvxpy.atoms.affine.binary_operators import MulExpression, multiply
from cvxpy.atoms.atom import Atom
from cvxpy.atoms.quad_form import QuadForm
from cvxpy.constraints import PSD, Constraint, Equality, Inequality
from scipy.linalg import lapack

#: A node's curvature is a set of these bits.
CONVEX, CONCAVE, AFFINE, CONSTANT = 1, 2, 3, 7
#: What the commonest objectives and constraints ask of their expressions.
REQUIRED = {cp.Minimize: CONVEX, cp.Maximize: CONCAVE, Inequality: CONVEX, Equality: AFFINE, PSD: AFFINE}
COMPOSITION, OWN_CURVATURE = ("is_convex", "is_concave", "is_affine"), ("is_atom_convex", "is_atom_concave")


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
        known = self._known
        if id(root) not in known:
            self._roots.append(root)
            stack: list[tuple[Any, bool]] = [(root, False)]
            while stack:
                node, ready = stack.pop()
                if ready:
                    known[id(node)] = self._composed(node)
                elif id(node) in known:
                    continue
                elif node.args and _inherits(node.__class__, Atom, COMPOSITION):
                    stack.append((node, True))
                    stack += [(arg, False) for arg in node.args]
                elif node.is_constant():
                    known[id(node)] = CONSTANT
                else:
                    known[id(node)] = CONVEX * node.is_convex() + CONCAVE * node.is_concave()
        return known[id(root)]

    def _is_dcp(self, part: Constraint | cp.Minimize | cp.Maximize) -> bool:
        required = REQUIRED.get(type(part))
        return part.is_dcp() if required is None else self.of(part.expr) & required == required

    def _composed(self, atom: Atom) -> int:
        kind, args = atom.__class__, [self._known[id(arg)] for arg in atom.args]
        least, usual = min(args, default=CONSTANT), kind.is_constant is Expression.is_constant
        if (least == CONSTANT or 0 in atom.shape) if usual else atom.is_constant():
            return CONSTANT
        if _inherits(kind, AffAtom, OWN_CURVATURE) or (kind in (multiply, MulExpression) and CONSTANT in args):
            own = AFFINE
        elif kind is QuadForm and _is_positive_definite(atom.args[1]):
            own = CONVEX
        else:
            own = CONVEX * atom.is_atom_convex() + CONCAVE * atom.is_atom_concave()
        for number, arg in enumerate(args if least < AFFINE else ()):
            if own and arg < AFFINE:
                rising = arg if atom.is_incr(number) else 0
                own &= rising | (AFFINE - arg if arg and atom.is_decr(number) else 0)
        return int(own)


@lru_cache(maxsize=1024)
def _inherits(kind: Any, parent: type, methods: tuple[str, ...]) -> bool:
    return issubclass(kind, parent) and all(getattr(kind, name) is getattr(parent, name) for name in methods)


def _is_positive_definite(matrix: Expression) -> bool:
    """A factorisation is quicker than CVXPY's search for the least eigenvalue, which is left for the other cases."""
    value = matrix.value if type(matrix) is cp.Constant else None
    plain = isinstance(value, np.ndarray) and value.ndim == 2 and value.dtype == float and np.isfinite(value).all()
    return bool(plain and lapack.dpotrf(matrix.value.T, lower=True, clean=False)[1] == 0)
