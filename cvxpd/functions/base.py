"""What every function offers to the algorithms, in NumPy and in C."""

from __future__ import annotations

import copyreg
from collections.abc import Callable
from typing import TYPE_CHECKING, Any

import cython
import numpy as np
from cython.cimports.cvxpd.core.c import Size, Vector, Void
from cython.cimports.cvxpd.core.storage import as_doubles, copied, data, empty
from cython.cimports.cvxpd.core.vectors import clear, copy, fill
from cython.cimports.libc.math import exp, log

from cvxpd.core.storage import Storage
from cvxpd.linalg.arrays import Array

if TYPE_CHECKING:
    from cvxpd.functions.cone_scaling import ConeScaling
    from cvxpd.linalg.scaling_maps import ScalingMap


class Function(Storage):
    """A closed convex function, applied to many groups of entries at once.

    A subclass in NumPy defines `value` and `prox`. Their arguments have shape (entries in a group, groups). No method
    changes its arguments, and `prox` returns a new array.

    The solver calls the C methods, which here take the interpreter lock and call those. In C a group is contiguous:
    entry i of group g is at g * size + i. A result never overlaps an argument.
    """

    name = "function"
    #: Each group is one entry, so that bounds can be applied after the prox.
    elementwise = False
    #: The prox needs steps that `tie` leaves unchanged. Otherwise every entry may have its own.
    tied = False
    #: Finite everywhere, so that the function constrains nothing.
    finite = True
    #: Finite and differentiable everywhere, with `gradient`.
    smooth = False
    #: Differentiable on an open domain, at whose edge it becomes infinite. It has `balance` and `curvature`.
    barrier = False
    #: A Lipschitz constant of the gradient.
    lipschitz = np.inf
    #: The prox has no closed form.
    iterative = False
    #: Piecewise linear.
    polyhedral = False
    #: Has a kink at zero, so that its prox sets whole groups to zero.
    sparsifying = False
    #: The indicator of a set.
    is_set = False
    is_cone = False
    #: Bounded below, with bounded sublevel sets.
    coercive = False

    def __eq__(self, other: object) -> bool:
        if type(self) is not type(other) or not isinstance(other, Function) or self.parameters is None:
            return self is other
        return self.parameters == other.parameters

    def __ne__(self, other: object) -> bool:
        """Cython's own would pass over a subclass's `__eq__`."""
        return not self == other

    def __repr__(self) -> str:
        return f"{type(self).__name__}({', '.join(map(repr, self.parameters or ()))})"

    def __hash__(self) -> int:
        return hash((type(self), self.parameters))

    def __reduce__(self) -> tuple[Any, ...]:
        if hasattr(self, "__dict__"):
            return copyreg.__newobj__, (type(self),), vars(self)  # type: ignore[attr-defined]
        return type(self), self.parameters

    @property
    def parameters(self) -> tuple[object, ...] | None:
        """The constructor's arguments. Equal functions merge into one block, and with None it equals only itself."""
        return None if getattr(self, "__dict__", None) else ()

    @property
    def structure(self) -> tuple[object, ...]:
        """All that decides which steps `prox` accepts, and which cone scalings keep the function as it is."""
        return (self.name,)

    @property
    def bounded(self) -> bool:
        """Whether the domain is bounded."""
        return False

    @property
    def domain(self) -> Function:
        """A function with the same closed domain: its indicator, where that has a projection of its own."""
        return self

    @property
    def open_domain(self) -> bool:
        """Whether the value becomes infinite at the edge of the domain."""
        return self.barrier

    def value(self, z: Array) -> Array:
        """The value of each group: inf outside the domain, except that sets report through `excess`."""
        raise NotImplementedError(f"{type(self).__name__} has no value")

    def prox(self, v: Array, step: Array) -> Array:
        """The minimiser of f(z) + sum((z - v)^2 / (2 step)). `step` is positive and has the shape of `v`.

        Certificates use its limits, so it must be accurate at extremes: a step of 1e-40 projects onto the
        domain, and a step and argument near 1e30 give the prox of the recession function.
        """
        raise NotImplementedError(f"{type(self).__name__} has no prox")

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
        call = _Call(self, sizes).on_copy()
        if self.tied:
            average_groups(call.result, call.size, call.groups)
        return call.array

    def tie(self, weights: Array) -> Array:
        """Nearby positive penalties whose reciprocals `prox` accepts as steps. Accepted ones stay as they are."""
        call = _Call(self, weights).on_copy()
        if self.tied:
            geometric_means(call.result, call.size, call.groups)
        return call.array

    def cost(self, size: int, groups: int) -> float:
        """About how many nanoseconds a prox of so many groups takes."""
        return 10.0 * size * groups

    def cone_scaling(self, size: int, groups: int) -> ConeScaling | None:
        """A new cone scaling for so many groups, or None if the function takes only diagonal penalties."""
        return None

    def under(self, map: ScalingMap) -> Function:
        """f composed with the inverse of a map of its cone scaling, up to a constant. It follows the map."""
        return self

    def memory_size(self, size: Size, groups: Size) -> Size:
        """The doubles that the C methods need for scratch and warm starts. The caller keeps them, from zeros."""
        return 0

    def prox_into(self, v: Vector, step: Vector, z: Vector, size: Size, groups: Size, memory: Vector) -> Void:
        with cython.gil:
            _put(self.prox(as_groups(v, size, groups), as_groups(step, size, groups)), z, size * groups)

    def value_into(self, z: Vector, values: Vector, size: Size, groups: Size, memory: Vector) -> Void:
        with cython.gil:
            _put(self.value(as_groups(z, size, groups)), values, groups)

    def gradient_into(self, z: Vector, gradient: Vector, size: Size, groups: Size, memory: Vector) -> Void:
        with cython.gil:
            _put(self.gradient(as_groups(z, size, groups)), gradient, size * groups)

    def value_and_gradient_into(
        self, z: Vector, values: Vector, gradient: Vector, size: Size, groups: Size, memory: Vector
    ) -> Void:
        with cython.gil:
            _put_both(self.value_and_gradient(as_groups(z, size, groups)), values, gradient, size, groups)

    def excess_into(self, z: Vector, excesses: Vector, size: Size, groups: Size, memory: Vector) -> Void:
        with cython.gil:
            _put(self.excess(as_groups(z, size, groups)), excesses, groups)

    def pool_in_place(self, sizes: Vector, size: Size, groups: Size, memory: Vector) -> Void:
        """It is called only if the function is `tied`, as is `tie_in_place`."""
        with cython.gil:
            _put(self.pool(as_groups(sizes, size, groups)), sizes, size * groups)

    def tie_in_place(self, weights: Vector, size: Size, groups: Size, memory: Vector) -> Void:
        with cython.gil:
            _put(self.tie(as_groups(weights, size, groups)), weights, size * groups)


class CompiledFunction(Function):
    """The other way round: a subclass defines the C methods, and the NumPy ones call those.

    Its `memory_size` raises ValueError for a shape that it cannot take.
    """

    def value(self, z: Array) -> Array:
        call = _Call(self, z)
        values = empty(call.groups)
        out = data(values, call.groups)
        with cython.nogil:
            self.value_into(call.argument, out, call.size, call.groups, call.memory)
        return values

    def prox(self, v: Array, step: Array) -> Array:
        return _Call(self, v).prox(v, step)

    def prox_with(self, step: Array) -> Callable[[Array], Array]:
        call, by_group = _Call(self, step), by_groups(step).T
        return lambda v: call.prox(v, by_group)

    def gradient(self, z: Array) -> Array:
        call = _Call(self, z)
        with cython.nogil:
            self.gradient_into(call.argument, call.result, call.size, call.groups, call.memory)
        return call.array

    def value_and_gradient(self, z: Array) -> tuple[Array, Array]:
        call = _Call(self, z)
        values = empty(call.groups)
        out = data(values, call.groups)
        with cython.nogil:
            self.value_and_gradient_into(call.argument, out, call.result, call.size, call.groups, call.memory)
        return values, call.array

    def excess(self, z: Array) -> Array:
        call = _Call(self, z)
        excesses = empty(call.groups)
        self.excess_into(call.argument, data(excesses, call.groups), call.size, call.groups, call.memory)
        return excesses

    def pool(self, sizes: Array) -> Array:
        call = _Call(self, sizes).on_copy()
        if self.tied:
            self.pool_in_place(call.result, call.size, call.groups, call.memory)
        return call.array

    def tie(self, weights: Array) -> Array:
        call = _Call(self, weights).on_copy()
        if self.tied:
            self.tie_in_place(call.result, call.size, call.groups, call.memory)
        return call.array

    def prox_into(self, v: Vector, step: Vector, z: Vector, size: Size, groups: Size, memory: Vector) -> Void:
        raise NotImplementedError("This function has no prox")

    def value_into(self, z: Vector, values: Vector, size: Size, groups: Size, memory: Vector) -> Void:
        raise NotImplementedError("This function has no value")

    def gradient_into(self, z: Vector, gradient: Vector, size: Size, groups: Size, memory: Vector) -> Void:
        raise NotImplementedError("This function has no gradient")

    def value_and_gradient_into(
        self, z: Vector, values: Vector, gradient: Vector, size: Size, groups: Size, memory: Vector
    ) -> Void:
        self.value_into(z, values, size, groups, memory)
        self.gradient_into(z, gradient, size, groups, memory)

    def excess_into(self, z: Vector, excesses: Vector, size: Size, groups: Size, memory: Vector) -> Void:
        clear(excesses, groups)

    def pool_in_place(self, sizes: Vector, size: Size, groups: Size, memory: Vector) -> Void:
        average_groups(sizes, size, groups)

    def tie_in_place(self, weights: Vector, size: Size, groups: Size, memory: Vector) -> Void:
        geometric_means(weights, size, groups)


class CompiledSet(CompiledFunction):
    """The indicator of a closed convex set, whose prox is a projection."""

    finite = False
    is_set = True

    def value_into(self, z: Vector, values: Vector, size: Size, groups: Size, memory: Vector) -> Void:
        clear(values, groups)


class CompiledCone(CompiledSet):
    is_cone = True


class Set(Function):
    """The indicator of a closed convex set, whose prox is a projection."""

    finite = False
    is_set = True

    def value(self, z: Array) -> Array:
        return np.zeros(z.shape[1])


class Cone(Set):
    is_cone = True


@cython.final
@cython.cclass
class _Call(Storage):
    """A NumPy argument in C's layout, with the function's memory and room for a result of the same shape."""

    function: Function
    size: Size
    groups: Size
    argument: Vector
    memory: Vector
    result: Vector
    array: Any

    def __init__(self, function: Function, argument: Array) -> None:
        self.function = function
        self.size, self.groups = argument.shape
        if self.size < 1 or (function.elementwise and self.size > 1):
            raise ValueError(f"{function.name} cannot take groups of {self.size} entries.")
        self.memory = self.new_vector(function.memory_size(self.size, self.groups))
        self.argument = self.hold(argument.T, self.size * self.groups)
        self._renew()

    @cython.cfunc
    def _renew(self) -> Void:
        entries = empty(self.size * self.groups)
        self.result, self.array = data(entries, self.size * self.groups), entries.reshape(self.groups, self.size).T

    @cython.cfunc
    def on_copy(self) -> _Call:
        copy(self.argument, self.result, self.size * self.groups)
        return self

    @cython.cfunc
    def prox(self, v: Array, step: Array) -> Array:
        shape = self.size, self.groups
        if v.shape != shape:
            raise ValueError(f"The prox needs an argument of shape {shape}, and not {v.shape}.")
        given, steps = by_groups(v), by_groups(step if np.shape(step) == shape else np.broadcast_to(step, shape))
        of_v, of_step = data(given, self.size * self.groups), data(steps, self.size * self.groups)
        self._renew()
        with cython.nogil:
            self.function.prox_into(of_v, of_step, self.result, self.size, self.groups, self.memory)
        return self.array


def as_groups(values: Vector, size: Size, groups: Size) -> Any:
    """A copy in NumPy's shape, (size, groups)."""
    return copied(values, size * groups).reshape(groups, size).T


def by_groups(values: Any) -> Any:
    """An array of NumPy's shape, with its entries in C's layout."""
    return as_doubles(values.T)


def average_groups(values: Vector, size: Size, groups: Size) -> None:
    """Replace each entry by the mean of its group."""
    for g in range(groups):
        total = 0.0
        for i in range(g * size, (g + 1) * size):
            total += values[i]
        fill(values + g * size, size, total / size)


def geometric_means(values: Vector, size: Size, groups: Size) -> None:
    """Replace each entry by the geometric mean of its group."""
    for g in range(groups):
        group, total = values + g * size, 0.0
        for i in range(1, size):
            if group[i] != group[0]:
                total += log(group[i] / group[0])
        fill(group, size, group[0] * exp(total / size) if total else group[0])


@cython.cfunc
def _put(values: Any, target: Vector, size: Size) -> Void:
    entries = by_groups(values)
    copy(data(entries, size), target, size)


@cython.cfunc
def _put_both(both: Any, values: Vector, gradient: Vector, size: Size, groups: Size) -> Void:
    _put(both[0], values, groups)
    _put(both[1], gradient, size * groups)
