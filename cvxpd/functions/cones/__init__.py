"""The cones. Each module has one cone's projection and its cone scaling."""

from cvxpd.functions.cones.exponential import ExponentialCone
from cvxpd.functions.cones.power import PowerCone
from cvxpd.functions.cones.psd import PSDCone
from cvxpd.functions.cones.second_order import SecondOrderCone

__all__ = ["ExponentialCone", "PSDCone", "PowerCone", "SecondOrderCone"]
