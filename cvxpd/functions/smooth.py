"""Derivatives of a separable function whose blocks are all smooth or barriers. Its bounds are left out."""

import numpy as np

from cvxpd.functions.separable import Separable
from cvxpd.linalg.arrays import Array


def value_and_gradient(function: Separable, u: Array) -> tuple[float, Array]:
    return function.value_and_gradient(u)


def gradient_alone(function: Separable, u: Array) -> tuple[float, Array]:
    """`value_and_gradient` with zero for the value, which would double the cost."""
    return function.value_and_gradient(u, with_value=False)


def curvature(function: Separable, u: Array) -> Array:
    """An estimate of the Hessian's diagonal, or a bound on it."""
    diagonal, ones = function.curvature.copy(), np.ones(function.size)
    for block in function.blocks:
        of_block = block.function.curvature(block.argument(u)) * block.inner_step(ones)
        block.write(diagonal, block.read(diagonal) + of_block)
    return diagonal
