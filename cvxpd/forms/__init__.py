"""The two shapes that a model is brought into. The composite form is a second reading of the linear one."""

from cvxpd.forms.composite import CompositeForm, NotSeparable
from cvxpd.forms.linear import LinearForm, Point

__all__ = ["CompositeForm", "LinearForm", "NotSeparable", "Point"]
