"""A CVXPY solver that keeps the structure of a model. Importing it registers the solver PDHOMOTOPY.

The names in `__all__` are public. Everything in the subpackages is not, and may change.
"""

import importlib as _importlib
import typing as _typing

from cvxpd.backend.name import PDHOMOTOPY
from cvxpd.engine.report import Progress, Report
from cvxpd.engine.settings import Homotopy, PrimalDual, VirtualQueue

if _typing.TYPE_CHECKING:
    from cvxpd.backend.network.agents import solve_network
    from cvxpd.backend.network.consensus import consensus
    from cvxpd.backend.network.total import total
    from cvxpd.canon.operator import operator
    from cvxpd.teaching.compare import compare
    from cvxpd.teaching.diagnose import diagnose
    from cvxpd.teaching.explain import explain
    from cvxpd.teaching.plot import plot

__all__ = [
    "PDHOMOTOPY",
    "Homotopy",
    "PrimalDual",
    "Progress",
    "Report",
    "VirtualQueue",
    "compare",
    "consensus",
    "diagnose",
    "explain",
    "operator",
    "plot",
    "solve_network",
    "total",
]

#: These load on first use, so that `import cvxpd` costs next to nothing.
_LAZY = {
    "compare": "cvxpd.teaching.compare",
    "consensus": "cvxpd.backend.network.consensus",
    "diagnose": "cvxpd.teaching.diagnose",
    "explain": "cvxpd.teaching.explain",
    "operator": "cvxpd.canon.operator",
    "plot": "cvxpd.teaching.plot",
    "solve_network": "cvxpd.backend.network.agents",
    "total": "cvxpd.backend.network.total",
}


def __getattr__(name: str) -> _typing.Any:
    if name not in _LAZY:
        raise AttributeError(f"module 'cvxpd' has no attribute {name!r}")
    return getattr(_importlib.import_module(_LAZY[name]), name)


def __dir__() -> list[str]:
    return __all__


def _register() -> None:
    """The checks come first: without a build, or with another series of CVXPY, even the imports below may fail."""
    from cvxpd.runtime import build_record

    build_record.check()
    import cvxpy

    if cvxpy.__version__.split(".")[:2] != ["1", "9"]:
        raise ImportError(
            f"cvxpd needs CVXPY 1.9, whose private functions it hooks into, but CVXPY {cvxpy.__version__} is "
            'installed. Run: pip install "cvxpy==1.9.*"'
        )
    from cvxpd.backend.registration import register
    from cvxpd.runtime.forks import guard_forks

    guard_forks()
    register()


_register()
