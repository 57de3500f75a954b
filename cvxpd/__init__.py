"""A CVXPY solver that keeps the structure of a model. Importing it registers the solver PDHOMOTOPY.

The names in `__all__` are public. Everything in the subpackages is not, and may change.
"""

from cvxpd.backend.hook import PDHOMOTOPY, register
from cvxpd.engine.report import Progress, Report
from cvxpd.engine.settings import Homotopy, PrimalDual, VirtualQueue

__all__ = ["PDHOMOTOPY", "Homotopy", "PrimalDual", "Progress", "Report", "VirtualQueue"]

register()
del register
