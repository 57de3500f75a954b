"""The derivative of each way in which the tape uses a slot, columns = B(slot, argument), and its transpose.

Every array of the tape has a last axis for the items of a stack. A slot's has one only if it is `batched`.
"""

from abc import ABC, abstractmethod

import numpy as np

from cvxpd.canon.differentiating.gradients import Gradient, Outer, summed_to
from cvxpd.canon.reading.affine import Shape
from cvxpd.canon.reading.tape import Use
from cvxpd.linalg.arrays import Array, Matrix
from cvxpd.linalg.operators.base import Convolution


class Bilinear(ABC):
    def __init__(self, use: Use, batched: bool) -> None:
        self.use, self.batched = use, batched

    @abstractmethod
    def push(self, change: Matrix, argument: Array, adjoint: Array) -> tuple[Array, Array]:
        """What this change of the slot adds to the columns' values, and to the argument's adjoint."""

    @abstractmethod
    def pull(self, argument: Array, d_argument: Array, adjoint: Array, d_adjoint: Array, shape: Shape) -> Gradient:
        """The gradient of d_adjoint' B(slot, argument) + adjoint' B(slot, d_argument). Only a factor has a `shape`."""

    def times(self, matrix: Matrix, operand: Array, transposed: bool = False) -> Array:
        """matrix @ operand, for an operand of shape (rows, columns, items)."""
        if self.batched:
            return np.einsum("jib,jcb->icb" if transposed else "ijb,jcb->icb", matrix, operand)
        product = (matrix.T if transposed else matrix) @ operand.reshape(len(operand), -1)
        return product.reshape(-1, *operand.shape[1:])

    def outer(self, lefts: tuple[Array, ...], rights: tuple[Array, ...]) -> Gradient:
        """The sum of left @ right.T over the pairs, which have the shape (rows, columns, items)."""
        left, right = np.concatenate(lefts, axis=1), np.concatenate(rights, axis=1)
        if self.batched:
            return np.einsum("icb,jcb->ijb", left, right)
        return Outer(left.reshape(len(left), -1), right.reshape(len(right), -1))


class Scale(Bilinear):
    def push(self, change: Matrix, argument: Array, adjoint: Array) -> tuple[Array, Array]:
        factors = change if self.batched else change[..., None]
        factors = factors.reshape(factors.shape[-argument.ndim :])
        return factors * argument, factors * adjoint

    def pull(self, argument: Array, d_argument: Array, adjoint: Array, d_adjoint: Array, shape: Shape) -> Gradient:
        gradient = d_adjoint * argument + adjoint * d_argument
        if self.batched:
            return summed_to(gradient, (*shape, gradient.shape[-1]))
        return summed_to(gradient.sum(axis=-1), shape)


class LeftProduct(Bilinear):
    def push(self, change: Matrix, argument: Array, adjoint: Array) -> tuple[Array, Array]:
        return self.times(change, argument), self.times(change, adjoint, transposed=True)

    def pull(self, argument: Array, d_argument: Array, adjoint: Array, d_adjoint: Array, shape: Shape) -> Gradient:
        return self.outer((d_adjoint, adjoint), (argument, d_argument))


class RightProduct(LeftProduct):
    def push(self, change: Matrix, argument: Array, adjoint: Array) -> tuple[Array, Array]:
        of_columns, of_argument = super().push(change, argument.swapaxes(0, 1), adjoint.swapaxes(0, 1))
        return of_columns.swapaxes(0, 1), of_argument.swapaxes(0, 1)

    def pull(self, argument: Array, d_argument: Array, adjoint: Array, d_adjoint: Array, shape: Shape) -> Gradient:
        arguments, adjoints = (argument.swapaxes(0, 1), d_argument.swapaxes(0, 1)), (d_adjoint, adjoint)
        return self.outer(tuple(array.swapaxes(0, 1) for array in adjoints), arguments)


class QuadraticForm(Bilinear):
    def push(self, change: Matrix, argument: Array, adjoint: Array) -> tuple[Array, Array]:
        x = argument[:, None]
        gradient = self.use.sign * (self.times(change, x) + self.times(change, x, transposed=True))[:, 0]
        return (gradient * argument).sum(axis=0, keepdims=True) / 2, adjoint * gradient

    def pull(self, argument: Array, d_argument: Array, adjoint: Array, d_adjoint: Array, shape: Shape) -> Gradient:
        x, half = argument[:, None], self.use.sign * (d_adjoint * argument / 2 + adjoint * d_argument)[:, None]
        return self.outer((half, x), (x, half))


class Convolving(Bilinear):
    def push(self, change: Matrix, argument: Array, adjoint: Array) -> tuple[Array, Array]:
        kernels = change.T if self.batched else [change] * argument.shape[1]
        operators = [Convolution(kernel, len(argument)) for kernel in kernels]
        of_columns = [operator.apply(signal) for operator, signal in zip(operators, argument.T)]
        of_argument = [operator.T.apply(output) for operator, output in zip(operators, adjoint.T)]
        return np.transpose(of_columns), np.transpose(of_argument)

    def pull(self, argument: Array, d_argument: Array, adjoint: Array, d_adjoint: Array, shape: Shape) -> Gradient:
        taps = len(adjoint) - len(argument) + 1
        gradient = np.zeros((taps, argument.shape[1]))
        for signals, outputs in ((argument, d_adjoint), (d_argument, adjoint)):
            for item, (signal, output) in enumerate(zip(signals.T, outputs.T)):
                gradient[:, item] += Convolution(signal, taps, adjoint=True).apply(output)
        return gradient if self.batched else gradient.sum(axis=1)


BILINEAR: dict[str, type[Bilinear]] = {
    "scale": Scale,
    "left": LeftProduct,
    "right": RightProduct,
    "quadratic": QuadraticForm,
    "convolution": Convolving,
}
