"""What every function offers to the algorithms."""

from abc import ABC, abstractmethod
from collections.abc import Callable
from typing import ClassVar

import numpy as np

from cvxpd.functions.cone_scaling import ConeScaling
from cvxpd.linalg.arrays import Array
from cvxpd.linalg.scaling_maps import ScalingMap


class Function(ABC):
    """A closed convex function, applied to many groups of entries at once.

    Arguments have shape (entries in a group, groups). No method changes its arguments, and `prox` returns a new
    array. Equal functions merge into one block, so those with numbers as their data are frozen dataclasses.
    """

    name: ClassVar[str]
    #: Each group is one entry, so that bounds can be applied after the prox.
    elementwise: ClassVar[bool] = False
    #: The prox needs steps that `tie` leaves unchanged. Otherwise every entry may have its own.
    tied: ClassVar[bool] = False
    #: Finite everywhere, so that the function constrains nothing.
    finite: ClassVar[bool] = True
    #: Finite and differentiable everywhere, with `gradient`.
    smooth: ClassVar[bool] = False
    #: Differentiable on an open domain, at whose edge it becomes infinite. It has `balance` and `curvature`.
    barrier: ClassVar[bool] = False
    #: A Lipschitz constant of the gradient.
    lipschitz: ClassVar[float] = np.inf
    #: The prox has no closed form.
    iterative: ClassVar[bool] = False
    #: Piecewise linear.
    polyhedral: ClassVar[bool] = False
    #: Has a kink at zero, so that its prox sets whole groups to zero.
    sparsifying: ClassVar[bool] = False
    #: The indicator of a set.
    is_set: ClassVar[bool] = False
    is_cone: ClassVar[bool] = False
    #: Bounded below, with bounded sublevel sets.
    coercive: ClassVar[bool] = False

    def __eq__(self, other: object) -> bool:
        return self is other or (type(self) is type(other) and not vars(self))

    def __repr__(self) -> str:
        return f"{type(self).__name__}()"

    def __hash__(self) -> int:
        return hash(type(self))

    @property
    def structure(self) -> tuple[object, ...]:
        """All that decides which steps `prox` accepts, and which cone scalings keep the function as it is."""
        return (self.name,)

    @property
    def bounded(self) -> bool:
        """Whether the domain is bounded."""
        return False

    @property
    def domain(self) -> "Function":
        """A function with the same closed domain: its indicator, where that has a projection of its own."""
        return self

    @property
    def open_domain(self) -> bool:
        """Whether the value becomes infinite at the edge of the domain."""
        return self.barrier

    @abstractmethod
    def value(self, z: Array) -> Array:
        """The value of each group: inf outside the domain, except that sets report through `excess`."""

    @abstractmethod
    def prox(self, v: Array, step: Array) -> Array:
        """The minimiser of f(z) + sum((z - v)^2 / (2 step)). `step` is positive and has the shape of `v`.

        Certificates use its limits, so it must be accurate at extremes: a step of 1e-40 projects onto the
        domain, and a step and argument near 1e30 give the prox of the recession function.
        """

    def prox_with(self, step: Array) -> Callable[[Array], Array]:
        """The prox for fixed steps, with whatever depends on them alone worked out once."""
        return lambda v: self.prox(v, step)

    def ascent_with(self, rate: Array, weight: Array) -> Callable[[Array, Array], Array] | None:
        """(y, z) -> the prox of rate * (weight * f)* at y + rate * z, or None if Moreau's identity is as quick."""
        return None

    def gradient(self, z: Array) -> Array:
        raise NotImplementedError(f"{self.name} has no gradient")

    def value_and_gradient(self, z: Array) -> tuple[Array, Array]:
        """Where a value is infinite, the gradient means nothing."""
        return self.value(z), self.gradient(z)

    def curvature(self, z: Array) -> Array | float:
        """An estimate of the Hessian's diagonal, or a bound on it."""
        return self.lipschitz if self.lipschitz < np.inf else 1.0

    def balance(self, cost: Array) -> Array:
        """A simple point inside a barrier's domain, near the minimiser of f(z) + cost'z if there is one."""
        raise NotImplementedError(f"{self.name} is not a barrier")

    def inverse_hessian(self, z: Array, v: Array) -> Array:
        """The inverse Hessian at z times v, to a few digits, for a barrier that is not elementwise."""
        raise NotImplementedError(f"{self.name} is not a barrier")

    def slopes(self, z: Array) -> tuple[Array, Array]:
        """The left and right derivatives of an elementwise function, which are the ends of its subdifferential."""
        gradient = self.gradient(z)
        return gradient, gradient

    def excess(self, z: Array) -> Array:
        """For each group, how far it breaks the function's constraint, relative to the size of its two sides."""
        return np.zeros(z.shape[1])

    def pool(self, sizes: Array) -> Array:
        """Average non-negative statistics over the entries whose steps must move together."""
        return group_mean(sizes) if self.tied else sizes

    def tie(self, weights: Array) -> Array:
        """Nearby positive penalties whose reciprocals `prox` accepts as steps. Accepted ones stay as they are."""
        return np.exp(_mean(np.log(weights))).repeat(len(weights), axis=0) if self.tied else weights

    def cost(self, size: int, groups: int) -> float:
        """About how many nanoseconds a prox of so many groups takes."""
        return 10.0 * size * groups

    def cone_scaling(self, size: int, groups: int) -> ConeScaling | None:
        """A new cone scaling for so many groups, or None if the function takes only diagonal penalties."""
        return None

    def under(self, map: ScalingMap) -> "Function":
        """f composed with the inverse of a map of its cone scaling, up to a constant."""
        return self


class Set(Function):
    """The indicator of a closed convex set, whose prox is a projection."""

    finite = False
    is_set = True

    def value(self, z: Array) -> Array:
        return np.zeros(z.shape[1])


class Cone(Set):
    is_cone = True


def group_mean(values: Array) -> Array:
    """Each entry replaced by the mean of its group."""
    return _mean(values).repeat(len(values), axis=0)


def _mean(values: Array) -> Array:
    return values.sum(axis=0, keepdims=True) / len(values)
