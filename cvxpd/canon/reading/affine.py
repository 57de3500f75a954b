"""Arrays of linear combinations of the tape's columns, cheap enough to make one for every node of a tree.

Such an array is a sum of picks. A pick is a pair of arrays (columns, coefficients) of the same shape, and stands for
coefficients * u[columns], where u holds the columns' values. So x + 2 y[::-1] has two picks, and an atom that only
moves entries is applied to the arrays of each pick as NumPy would apply it to values.
"""

from collections.abc import Callable, Sequence
from math import prod

import numpy as np

from cvxpd.linalg.arrays import Array

Shape = tuple[int, ...]
#: An array of column numbers, and one coefficient for all or an array of the same shape.
Pick = tuple[Array, Array | float]
#: The column whose value is one, so that a constant is a pick like any other.
ONE = np.int32(0)
#: Up to so many entries, copying an array takes less time than `np.broadcast_to` takes to make a view of it.
SMALL_ARRAY = 4000


class Affine:
    """Entry i is the sum, over the picks, of coefficient[i] * column[i].

    A column may stand for a non-linear atom, directly or through its definition. Then the whole `has_atoms`.
    """

    __slots__ = ("has_atoms", "picks", "shape")

    def __init__(self, shape: Shape, picks: list[Pick], has_atoms: bool = False) -> None:
        self.shape, self.picks, self.has_atoms = shape, picks, has_atoms

    @classmethod
    def of(cls, columns: Array, has_atoms: bool = False) -> "Affine":
        return cls(columns.shape, [(columns, 1.0)], has_atoms)

    @classmethod
    def constant(cls, values: Array) -> "Affine":
        if not np.count_nonzero(values):
            return cls(values.shape, [])
        return cls(values.shape, [(np.zeros(values.shape, np.int32), values if values.ndim else float(values))])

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
        return Affine(
            self.shape, [(columns, coefficients * factor) for columns, coefficients in self.picks], self.has_atoms
        )

    def rearranged(self, move: Callable[[Array], Array], shape: Shape) -> "Affine":
        """The result of a NumPy function that only moves or repeats entries."""
        picks = [
            (move(columns), values if isinstance(values, float) else move(values)) for columns, values in self.picks
        ]
        return Affine(shape, picks, self.has_atoms)

    def reshape(self, shape: Shape) -> "Affine":
        return self if shape == self.shape else self.rearranged(lambda array: array.reshape(shape), shape)

    def broadcast(self, shape: Shape) -> "Affine":
        if shape == self.shape:
            return self
        if len(shape) < len(self.shape):
            return self.reshape(self.shape[len(self.shape) - len(shape) :]).broadcast(shape)
        return self.rearranged(lambda array: spread(array, shape), shape)

    def flat(self, order: str = "C") -> "Affine":
        """The entries as a matrix of one row."""
        return (self if order == "C" else self.T).reshape((1, prod(self.shape)))

    def column(self) -> "Affine":
        return self.reshape((prod(self.shape), 1))

    @property
    def T(self) -> "Affine":
        return self.rearranged(lambda array: array.T, self.shape[::-1])

    def grouped(self, axis: int | Shape | None) -> "Affine":
        """The entries in shape (entries in a group, groups), where a group is what a reduction along `axis` reads."""
        if axis is None or not self.shape:
            return self.column()
        axes = axes_of(axis, self.shape)
        order = axes + [number for number in range(len(self.shape)) if number not in axes]
        size = prod(self.shape[number] for number in axes)
        shape = (size, prod(self.shape) // size)
        return self.rearranged(lambda array: array.transpose(order).reshape(shape), shape)


def axes_of(axis: int | Shape, shape: Shape) -> list[int]:
    """The axis or axes as a list of non-negative numbers."""
    return [number % max(len(shape), 1) for number in ((axis,) if isinstance(axis, int | np.integer) else axis)]


def spread(array: Array, shape: Shape) -> Array:
    """The array broadcast to this shape. For a small one, a copy is quicker to make than a view."""
    if prod(shape) > SMALL_ARRAY:
        return np.broadcast_to(array, shape)
    copy = np.empty(shape, array.dtype)
    copy[...] = array
    return copy


def add(terms: Sequence[Affine], shape: Shape) -> Affine:
    picks, has_atoms = list[Pick](), False
    for term in terms:
        picks += (term if term.shape == shape else term.broadcast(shape)).picks
        has_atoms |= term.has_atoms
    return Affine(shape, picks, has_atoms)


def stack(parts: Sequence[Affine], axis: int) -> Affine:
    """The parts joined along an axis that they all have."""
    lengths = list(parts[0].shape)
    lengths[axis] = sum([part.shape[axis] for part in parts])
    picks: list[Pick] = []
    for depth in range(max([len(part.picks) for part in parts])):
        layer = [part.picks[depth] if depth < len(part.picks) else (np.full(part.shape, ONE), 0.0) for part in parts]
        values = layer[0][1]
        if not all(isinstance(other, float) and isinstance(values, float) and other == values for _, other in layer):
            values = np.concatenate([written_out(pick) for pick in layer], axis)
        picks.append((np.concatenate([columns for columns, _ in layer], axis), values))
    return Affine(tuple(lengths), picks, any(part.has_atoms for part in parts))


def vstack(parts: Sequence[Affine]) -> Affine:
    return stack(parts, 0)


def written_out(pick: Pick) -> Array:
    """The pick's coefficients as a full array."""
    columns, values = pick
    return spread(np.array(values), columns.shape) if isinstance(values, float) else values
