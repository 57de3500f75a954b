"""The last touch to an answer: its equations are made to hold to rounding, where that costs little."""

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
#: How much stiffer than the rest it makes the coordinates that must not move.
STIFF = 1e6
#: It ends at the first relative error, or below the second as soon as a round gains less than a digit.
ENOUGH, FAIR = 1e-12, 1e-8
ROUNDS, MOST_GAIN = 12, 4.0


def with_polish(steps: Iterator[Step], method: Method, workspace: Workspace) -> Iterator[Step]:
    """A published method's iterates stay as they are, and so do those of a network."""
    if method.networked or not method.settings.adaptive or not workspace.form.equations.any():
        return steps
    return (step._replace(polish=partial(_polish, method, workspace, done)) for done, step in enumerate(steps, 1))


def _polish(method: Method, workspace: Workspace, done: int, point: Point) -> Iterator[Point]:
    """The change may upset the dual residual. Leaving the rows as they were puts it on the primal one instead."""
    shaped = method.rule is Rule.CONE_SCALED
    metric = workspace.exact_metric(shaped) if method.reweights else _new_metric(workspace, done, point)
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
        metric.reweigh(function.tie(workspace.scales.weights * np.where(_pinned(workspace, point), STIFF, 1.0)))
    except np.linalg.LinAlgError:
        return None
    return metric


def _onto_equations(workspace: Workspace, metric: ExactMetric, point: Point) -> Point:
    """Project in the metric's weights, in which pinned coordinates hardly move, and take a prox to put those back.

    Where the function is smooth that prox has a tiny step, and so only brings the gradient up to date.
    """
    form, scales, error = workspace.form, workspace.scales, np.inf
    coupled = form.joint.covered(lambda block: not (block.function.elementwise or block.function.smooth))
    weights = metric.primal.weights * np.where(coupled | _pinned(workspace, point), 1.0, 1e3)
    prox, size = metric.primal.function.prox(1 / weights), largest(point.x / scales.x)
    gain, last = 1.0, None
    for _ in range(ROUNDS):
        residual = form.rows(point.x) - point.z
        own = (residual / scales.z)[form.equations]
        before, error = error, largest(own)
        if not ENOUGH * size < error < before / (1.5 if error > FAIR * size else 10.0):
            break
        if last is not None and coupled.any():  # Their prox takes back a share of each correction.
            gain = min(max(gain * (last @ (last - own)) / ((last - own) @ (last - own)), 1.0), MOST_GAIN)
        last = own
        t, nu = metric.scale(point)
        v = t + metric.correction(gain * residual * ~coupled[form.n :]) - nu / weights
        point = metric.unscale(t := prox(v), weights * (v - t))
    return point


def _pinned(workspace: Workspace, point: Point) -> Array:
    return workspace.form.joint.margins(point.u, point.subgradient)[0] == 0
