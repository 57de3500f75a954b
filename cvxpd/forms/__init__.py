"""The standard forms of a model. The linear form holds the data, and the others are views or rewritings of it."""

from cvxpd.forms.composite import CompositeForm, NotSeparable
from cvxpd.forms.linear import LinearForm, Point

__all__ = ["CompositeForm", "LinearForm", "NotSeparable", "Point"]
