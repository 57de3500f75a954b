"""A candidate solution of a linear form."""

from __future__ import annotations

import dataclasses
from typing import Any

import cython
import numpy as np

from cvxpd.linalg.arrays import Array


@cython.final
@cython.cclass
@dataclasses.dataclass(eq=False)
class Point:
    """g is a subgradient of f at x, and y, the rows' multiplier, is one of h at z. It is never changed."""

    x: Array
    z: Array
    g: Array
    y: Array
    _u: Any = dataclasses.field(default=None, init=False, repr=False)
    _subgradient: Any = dataclasses.field(default=None, init=False, repr=False)

    @staticmethod
    def of(u: Array, subgradient: Array, n: Any) -> Point:
        point = Point(u[:n], u[n:], subgradient[:n], subgradient[n:])
        point._u, point._subgradient = u, subgradient
        return point

    def __reduce__(self) -> tuple[type, tuple[Array, ...]]:
        return Point, (self.x, self.z, self.g, self.y)

    def without_multipliers(self) -> Point:
        return Point(self.x, self.z, np.zeros(self.x.size), np.zeros(self.z.size))

    @property
    def u(self) -> Array:
        if self._u is None:
            self._u = np.concatenate([self.x, self.z])
        return self._u

    @property
    def subgradient(self) -> Array:
        if self._subgradient is None:
            self._subgradient = np.concatenate([self.g, self.y])
        return self._subgradient
