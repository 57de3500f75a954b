"""Polishing: a point that has passed the test is made to meet its equations to rounding, where that costs little.

It is projected onto them in the norm of ADMM's penalties, in which a coordinate at a bound or kink hardly moves.
"""

from collections.abc import Iterator

import numpy as np

from cvxpd.engine.driver.onto_equations import onto_equations
from cvxpd.engine.methods.base import Method
from cvxpd.engine.metrics.projection import Projection
from cvxpd.engine.traits import Rule
from cvxpd.engine.workspace import Workspace
from cvxpd.forms import Point

#: A method that has no factorisation gets one for this purpose if it costs at most this share of its iterations.
SHARE = 0.25
#: The factor on the penalties of the coordinates at a bound or kink, in that factorisation.
PINNED_PENALTY = 1e6


def is_polished(method: Method, workspace: Workspace) -> bool:
    """A published method's iterates stay as they are, and so do those of a network."""
    return not method.networked and method.settings.adaptive and workspace.form.h.has_fixed


def polish(method: Method, workspace: Workspace, done: int, point: Point) -> Iterator[Point]:
    """Two candidates. The first may have a larger dual residual. The second keeps z and y, and a primal one instead.

    `done` is the number of the method's iterations.
    """
    cone_scaled = method.rule is Rule.CONE_SCALED
    kkt = workspace.projection(cone_scaled) if method.adapts_penalties else _new_projection(workspace, done, point)
    if kkt is not None and (polished := onto_equations(kkt, workspace.scales.scale, point)):
        yield polished
        yield Point(polished.x, point.z, polished.g, point.y)


def _new_projection(workspace: Workspace, done: int, point: Point) -> Projection | None:
    function = workspace.form.joint
    if workspace.traits.relative_factor_cost > SHARE * done or workspace.traits.factorisation is None:
        return None
    kkt = workspace.projection()
    if kkt.plan.shared is not None:
        return None
    pinned = function.margins(point.u, point.subgradient)[0] == 0
    try:
        kkt.use_diagonal(function.tie(workspace.scales.penalties * np.where(pinned, PINNED_PENALTY, 1.0)))
    except np.linalg.LinAlgError:
        return None
    return kkt
