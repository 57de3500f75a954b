"""Polishing: a point that has passed the test is made to meet its equations to rounding, where that costs little.

It is projected onto them in the norm of ADMM's penalties, in which a coordinate at a bound or kink hardly moves.
"""

from collections.abc import Iterator
from dataclasses import replace
from functools import partial

import numpy as np

from cvxpd.engine.methods.base import Method, Step
from cvxpd.engine.metrics.exact import ExactMetric
from cvxpd.engine.traits import Rule
from cvxpd.engine.workspace import Workspace
from cvxpd.forms import Point
from cvxpd.linalg.arrays import Array, largest

#: A method that has no factorisation gets one for this purpose if it costs at most this share of its iterations.
SHARE = 0.25
#: The factor on the penalties of the coordinates at a bound or kink, in that factorisation.
PINNED_PENALTY = 1e6
#: Polishing ends at the first relative error, or below the second as soon as a round gains less than a digit.
ENOUGH, FAIR = 1e-12, 1e-8
#: The most rounds, and the most that a correction is lengthened to make up for what the prox takes back.
ROUNDS, MOST_GAIN = 12, 4.0


def with_polish(steps: Iterator[Step], method: Method, workspace: Workspace) -> Iterator[Step]:
    """A published method's iterates stay as they are, and so do those of a network."""
    if method.networked or not method.settings.adaptive or not workspace.form.equations.any():
        return steps
    return (step._replace(polish=partial(_polish, method, workspace, done)) for done, step in enumerate(steps, 1))


def _polish(method: Method, workspace: Workspace, done: int, point: Point) -> Iterator[Point]:
    """Two candidates. The first may have a larger dual residual. The second keeps z and y, and a primal one instead."""
    cone_scaled = method.rule is Rule.CONE_SCALED
    metric = workspace.exact_metric(cone_scaled) if method.adapts_penalties else _new_metric(workspace, done, point)
    if metric is not None and (polished := _onto_equations(workspace, metric, point)) is not point:
        yield polished
        yield replace(polished, z=point.z, y=point.y)


def _new_metric(workspace: Workspace, done: int, point: Point) -> ExactMetric | None:
    function = workspace.form.joint
    if workspace.traits.relative_factor_cost > SHARE * done or workspace.traits.factorisation is None:
        return None
    metric = workspace.exact_metric()
    if metric.plan.shared is not None:
        return None
    try:
        metric.set_penalties(
            function.tie(workspace.scales.penalties * np.where(_pinned(workspace, point), PINNED_PENALTY, 1.0))
        )
    except np.linalg.LinAlgError:
        return None
    return metric


def _onto_equations(workspace: Workspace, metric: ExactMetric, point: Point) -> Point:
    """Alternate between the projection and a prox, which puts the pinned coordinates back.

    Where the function is smooth that prox has a tiny step, and so only brings the gradient up to date.
    """
    form, scales, error = workspace.form, workspace.scales, np.inf
    coupled = form.joint.covered(lambda block: not (block.function.elementwise or block.function.smooth))
    weights = metric.primal.weights * np.where(coupled | _pinned(workspace, point), 1.0, 1e3)
    prox, size = metric.primal.function.prox(1 / weights), largest(point.x / scales.x)
    gain, last = 1.0, None
    for _ in range(ROUNDS):
        residual = form.rows(point.x) - point.z
        violation = (residual / scales.z)[form.equations]
        before, error = error, largest(violation)
        if not ENOUGH * size < error < before / (1.5 if error > FAIR * size else 10.0):
            break
        if last is not None and coupled.any():  # A secant estimate of the share that their prox takes back.
            decrease = last - violation
            gain = min(max(gain * (last @ decrease) / (decrease @ decrease), 1.0), MOST_GAIN)
        last = violation
        t, nu = metric.scale(point)
        v = t + metric.correction(gain * residual * ~coupled[form.n :]) - nu / weights
        point = metric.unscale(t := prox(v), weights * (v - t))
    return point


def _pinned(workspace: Workspace, point: Point) -> Array:
    return workspace.form.joint.margins(point.u, point.subgradient)[0] == 0
