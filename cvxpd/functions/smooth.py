"""Derivatives of a separable function whose blocks are all smooth or barriers. Its bounds are left out."""

import numpy as np

from cvxpd.functions.separable import Separable
from cvxpd.linalg.arrays import Array


def value_and_gradient(function: Separable, u: Array) -> tuple[float, Array]:
    value, gradient = function.cost @ u, function.cost.copy()
    if function.curved:
        offset = u - function.centre
        of_quadratic = function.curvature * offset
        value += of_quadratic @ offset / 2
        gradient += of_quadratic
    for block in function.blocks:
        values, gradients = block.function.value_and_gradient(block.argument(u))
        value += block.weight @ values
        gradient[block.where] += block.pull_back(gradients).ravel(block.order)
    return float(value), gradient


def gradient_alone(function: Separable, u: Array) -> tuple[float, Array]:
    """`value_and_gradient` with zero for the value, which would double the cost."""
    gradient = np.array(function.plain_gradient(u))
    for block in function.blocks:
        gradient[block.where] += block.gradient(u).ravel(block.order)
    return 0.0, gradient


def curvature(function: Separable, u: Array) -> Array:
    """An estimate of the Hessian's diagonal, or a bound on it."""
    diagonal, ones = function.curvature.copy(), np.ones(function.size)
    for block in function.blocks:
        of_block = block.function.curvature(block.argument(u)) * block.inner_step(ones)
        block.write(diagonal, block.read(diagonal) + of_block)
    return diagonal
