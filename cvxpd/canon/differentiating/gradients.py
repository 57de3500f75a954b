"""The gradient of an array, which for a matrix is kept in factors until its entries are needed."""

from typing import NamedTuple

import numpy as np

from cvxpd.linalg.arrays import Array
from cvxpd.linalg.operators.base import chunks


class Outer(NamedTuple):
    """The matrix left @ right.T."""

    left: Array
    right: Array

    @property
    def T(self) -> "Outer":
        return Outer(self.right, self.left)

    def at(self, rows: Array, columns: Array) -> Array:
        """Its entries in these places."""
        parts = chunks(np.broadcast_to(0.0, (rows.size, self.left.shape[1])))
        return np.concatenate([(self.left[rows[part]] * self.right[columns[part]]).sum(axis=1) for part in parts])


Gradient = Array | Outer


def written_out(gradient: Gradient) -> Array:
    return gradient.left @ gradient.right.T if isinstance(gradient, Outer) else gradient


def total(gradients: list[Gradient]) -> Gradient:
    if len(gradients) == 1:
        return gradients[0]
    factored = [gradient for gradient in gradients if isinstance(gradient, Outer)]
    parts: list[Gradient] = [gradient for gradient in gradients if not isinstance(gradient, Outer)]
    if factored:
        parts.append(Outer(*map(np.hstack, zip(*factored))))
    return parts[0] if len(parts) == 1 else sum(map(written_out, parts[1:]), written_out(parts[0]))


def summed_to(gradient: Array, shape: tuple[int, ...]) -> Array:
    """The transpose of broadcasting from this shape."""
    padded = (1,) * (gradient.ndim - len(shape)) + shape[max(len(shape) - gradient.ndim, 0) :]
    axes = tuple(axis for axis, length in enumerate(padded) if length != gradient.shape[axis])
    return np.reshape(gradient.sum(axis=axes) if axes else gradient, shape)
