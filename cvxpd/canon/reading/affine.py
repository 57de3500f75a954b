"""Array-shaped linear combinations of the tape's columns, light enough to make one for every node of a tree."""

from collections.abc import Callable, Sequence
from math import prod

import numpy as np

from cvxpd.linalg.arrays import Array

Shape = tuple[int, ...]
#: An array of column numbers, and one coefficient for all or an array of the same shape.
Pick = tuple[Array, Array | float]
#: The column whose value is one, so that a constant is a pick like any other.
ONE = np.int32(0)
#: Up to so many entries, copying an array takes less time than NumPy's helpers take to make a view of it.
SMALL_ARRAY = 4000


class Affine:
    """Entry i is the sum, over the picks, of coefficient[i] * column[i].

    A column may stand for a non-linear atom, directly or through its definition. Then the whole is `curved`.
    """

    __slots__ = ("curved", "picks", "shape")

    def __init__(self, shape: Shape, picks: list[Pick], curved: bool = False) -> None:
        self.shape, self.picks, self.curved = shape, picks, curved

    @classmethod
    def of(cls, columns: Array, curved: bool = False) -> "Affine":
        return cls(columns.shape, [(columns, 1.0)], curved)

    @classmethod
    def constant(cls, values: Array) -> "Affine":
        return cls(values.shape, [(np.zeros(values.shape, np.int32), values)] if np.count_nonzero(values) else [])

    def __add__(self, other: "Affine") -> "Affine":
        alike = self.shape == other.shape
        return add([self, other], self.shape if alike else np.broadcast_shapes(self.shape, other.shape))

    def __neg__(self) -> "Affine":
        return self * -1.0

    def __sub__(self, other: "Affine") -> "Affine":
        return self + -other

    def __mul__(self, factor: Array | float) -> "Affine":
        """Entry by entry, with a number or an array that broadcasts to this shape."""
        if not isinstance(factor, float) and (factor.shape != self.shape or not factor.ndim):
            factor = float(factor.item()) if factor.size == 1 else spread(factor, self.shape)
        return Affine(self.shape, [(columns, own * factor) for columns, own in self.picks], self.curved)

    def rearranged(self, move: Callable[[Array], Array], shape: Shape) -> "Affine":
        """The result of a NumPy function that only moves or repeats entries."""
        picks = [(move(columns), own if isinstance(own, float) else move(own)) for columns, own in self.picks]
        return Affine(shape, picks, self.curved)

    def reshape(self, shape: Shape) -> "Affine":
        return self if shape == self.shape else self.rearranged(lambda array: array.reshape(shape), shape)

    def broadcast(self, shape: Shape) -> "Affine":
        if shape == self.shape:
            return self
        if len(shape) < len(self.shape):
            return self.reshape(self.shape[len(self.shape) - len(shape) :]).broadcast(shape)
        return self.rearranged(lambda array: spread(array, shape), shape)

    def flat(self, order: str = "C") -> "Affine":
        """As a single row."""
        return (self if order == "C" else self.T).reshape((1, prod(self.shape)))

    def column(self) -> "Affine":
        return self.reshape((prod(self.shape), 1))

    @property
    def T(self) -> "Affine":
        return self.rearranged(lambda array: array.T, self.shape[::-1])

    def grouped(self, axis: int | Shape | None) -> "Affine":
        """With shape (entries in a group, groups), where each group is what a reduction along `axis` reads."""
        if axis is None or not self.shape:
            return self.column()
        axes = (axis,) if isinstance(axis, int | np.integer) else axis
        size = prod(self.shape[one] for one in axes)
        shape = (size, prod(self.shape) // size)
        return self.rearranged(lambda array: np.moveaxis(array, axes, range(len(axes))).reshape(shape), shape)


def spread(array: Array, shape: Shape) -> Array:
    """The array broadcast to this shape. For a small one, a copy is quicker to make than a view."""
    if prod(shape) > SMALL_ARRAY:
        return np.broadcast_to(array, shape)
    copy = np.empty(shape, array.dtype)
    copy[...] = array
    return copy


def add(terms: Sequence[Affine], shape: Shape) -> Affine:
    picks = [pick for term in terms for pick in term.broadcast(shape).picks]
    return Affine(shape, picks, True in [term.curved for term in terms])


def stack(parts: Sequence[Affine], join: Callable[[list[Array]], Array], shape: Shape) -> Affine:
    """The result of a NumPy function that joins arrays. Where it pads with zeros, the entries are zero."""
    picks: list[Pick] = []
    for depth in range(max(len(part.picks) for part in parts)):
        own = [part.picks[depth] if depth < len(part.picks) else (np.full(part.shape, ONE), 0.0) for part in parts]
        coefficients = [np.full(columns.shape, value) if isinstance(value, float) else value for columns, value in own]
        picks.append((join([columns for columns, _ in own]).reshape(shape), join(coefficients).reshape(shape)))
    return Affine(shape, picks, any(part.curved for part in parts))


def vstack(parts: Sequence[Affine]) -> Affine:
    return stack(parts, np.vstack, (sum(part.shape[0] for part in parts), parts[0].shape[1]))
