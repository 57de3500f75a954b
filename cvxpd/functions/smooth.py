"""Derivatives of a separable function whose blocks are all smooth or barriers. Its bounds are left out."""

import numpy as np

from cvxpd.functions.separable import Separable
from cvxpd.linalg.arrays import Array


def value_and_gradient(function: Separable, u: Array) -> tuple[float, Array]:
    value, gradient = function.cost @ u, function.cost.copy()
    if function.curved:
        away = u - function.centre
        pull = function.curvature * away
        value += pull @ away / 2
        gradient += pull
    for block in function.blocks:
        values, slopes = block.function.value_and_gradient(block.argument(u))
        value += block.weight @ values
        gradient[block.where] += block.pull_back(slopes).ravel(block.order)
    return float(value), gradient


def gradient_alone(function: Separable, u: Array) -> tuple[float, Array]:
    """With zero for the value, which would cost as much again."""
    gradient = np.array(function.plain_gradient(u))
    for block in function.blocks:
        gradient[block.where] += block.gradient(u).ravel(block.order)
    return 0.0, gradient


def curvature(function: Separable, u: Array) -> Array:
    """About the diagonal of the Hessian, or a bound on it."""
    diagonal, ones = function.curvature.copy(), np.ones(function.size)
    for block in function.blocks:
        own = block.function.curvature(block.argument(u)) * block.inner_step(ones)
        block.write(diagonal, block.read(diagonal) + own)
    return diagonal
