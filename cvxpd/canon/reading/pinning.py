"""A copy of a problem that is safe for CVXPY's reductions.

They rebuild each node from its class, and from the user's index array as it is now, which may have changed.
"""

from typing import Any

import cvxpy as cp
import numpy as np
from cvxpy import Expression
from cvxpy.atoms.affine.index import special_index
from cvxpy.atoms.atom import Atom
from cvxpy.reductions.complex2real.canonicalizers import CANON_METHODS as COMPLEX_METHODS
from cvxpy.reductions.dgp2dcp.canonicalizers import CANON_METHODS as LOG_LOG_METHODS

from cvxpd.canon.reading.classes import altered, class_of, is_from_cvxpy
from cvxpd.canon.reading.tree import bottom_up


def pinned(problem: cp.Problem, gp: bool) -> cp.Problem:
    """The problem with each index as it was when used, and with CVXPY's class for any subclass that changes nothing."""
    nodes: dict[int, Expression] = {}
    parts = [problem.objective, *problem.constraints]
    for root in (arg for part in parts for arg in part.args):
        for node in bottom_up(root, nodes, lambda atom: atom.args):
            nodes[id(node)] = node
            if isinstance(node, Atom):
                _check_reducible(node, gp)
                nodes[id(node)] = _with_args(node, nodes)
    objective, *constraints = new = [_with_args(part, nodes) for part in parts]
    return (
        problem if all(new_part is part for new_part, part in zip(new, parts)) else cp.Problem(objective, constraints)
    )


def _with_args(node: Any, nodes: dict[int, Expression]) -> Any:
    kind, args = class_of(node), [nodes[id(arg)] for arg in node.args]
    if kind is special_index and args[0].ndim:
        return altered(node, args=args, key=np.unravel_index(node._select_mat, args[0].shape, order="F"))  # Private.
    unchanged = all(new is old for new, old in zip(args, node.args)) and kind is type(node)
    return node if unchanged else altered(node, args=args)


def _check_reducible(atom: Atom, gp: bool) -> None:
    """Raises SolverError for a user's atom that CVXPY's reduction would get wrong.

    Without a rule, CVXPY would apply a changed `Sum` to the logarithms, and fail an assertion on complex entries.
    """
    kind, methods = class_of(atom), LOG_LOG_METHODS if gp else COMPLEX_METHODS
    if is_from_cvxpy(kind) or kind in methods:
        return
    if any(base in methods for base in kind.__mro__) if gp else any(arg.is_complex() for arg in atom.args):
        where = "in a geometric program" if gp else "of a complex argument"
        raise cp.SolverError(f"CVXPY has no rule for the atom {kind.__name__} {where}. Write it with CVXPY's atoms.")
