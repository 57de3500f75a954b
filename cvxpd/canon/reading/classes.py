"""Which class's rule applies to a node. As in CVXPY, a subclass that changes its parent does not get its rule."""

from functools import lru_cache
from typing import Any

from cvxpy.atoms.affine import wraps
from cvxpy.atoms.elementwise.huber import huber
from cvxpy.atoms.elementwise.power import Power, PowerApprox
from cvxpy.atoms.pnorm import Pnorm, PnormApprox
from cvxpy.lin_ops.lin_utils import get_id
from cvxpy.reductions.dcp2cone.canonicalizers import CANON_METHODS

#: `huber` is the class in some versions of CVXPY, and a function that picks one in others.
HUBER = type(huber(0))
PNORMS, POWERS = (Pnorm, PnormApprox), (Power, PowerApprox)
WRAPS = (
    wraps.nonneg_wrap,
    wraps.nonpos_wrap,
    wraps.psd_wrap,
    wraps.nsd_wrap,
    wraps.symmetric_wrap,
    wraps.hermitian_wrap,
    wraps.skew_symmetric_wrap,
)
#: What a subclass may override, beside special names such as `__init__`, and still mean the same.
COSMETIC = {"name", "format_labeled", "_abc_impl"}


def class_of(node: object) -> type:
    """The node's class, or CVXPY's class that it derives from if it changes nothing and has no cone rule of its own."""
    kind: type = type(node)
    return kind if kind in CANON_METHODS else _unchanged_ancestor(kind)


def is_from_cvxpy(kind: type) -> bool:
    return kind.__module__.startswith("cvxpy.")


def altered(node: Any, **attributes: Any) -> Any:
    """A shallow copy with these attributes. CVXPY's own `copy` would run the constructor on the user's data again."""
    clone: Any = object.__new__(class_of(node))
    vars(clone).update(vars(node), **attributes)
    return clone


def with_args(atom: Any, args: list[Any]) -> Any:
    """A copy with other arguments of the same shapes, and without the answers that CVXPY has kept about the atom."""
    clone: Any = object.__new__(type(atom))
    attributes = {name: value for name, value in vars(atom).items() if name[-9:] != "__cache__" and name[:5] != "_lazy"}
    vars(clone).update(attributes, args=list(args), id=get_id())  # Private, as are the names above.
    return clone


@lru_cache(maxsize=1024)
def _unchanged_ancestor(kind: type) -> type:
    ancestor = next(filter(is_from_cvxpy, kind.__mro__), kind)
    added = {name for base in kind.__mro__ if base not in ancestor.__mro__ for name in vars(base)} - COSMETIC
    return kind if any(hasattr(ancestor, name) for name in added if not name.startswith("__")) else ancestor
