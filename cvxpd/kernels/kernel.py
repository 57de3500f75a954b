"""The two kinds of kernel, and what runs in their place until they have been compiled."""

from collections.abc import Callable
from functools import update_wrapper
from math import inf
from time import perf_counter
from typing import Any, TypeVar, cast, get_args, get_origin

import numpy as np

from cvxpd.kernels import store
from cvxpd.kernels.types import ELEMENTS, MISFIT, Largest, Marks, Total
from cvxpd.runtime.parallel import LEAST_SHARE, in_parts

Function = TypeVar("Function", bound=Callable[..., Any])

#: Every kernel of the modules that have been imported.
KERNELS: list["Kernel"] = []


class Kernel:
    def __init__(self, function: Callable[..., Any]) -> None:
        self.function, self.name = function, f"{function.__module__}.{function.__name__}"
        self.parameters = {name: kind for name, kind in function.__annotations__.items() if name != "return"}
        #: The machine code, which takes a tuple of arguments and NumPy's array type.
        self.native: store.Native | None = None
        self._next_look = 0.0
        KERNELS.append(self)

    def ready(self) -> bool:
        """Whether it can run compiled without a wait."""
        if self.native is None and perf_counter() >= self._next_look:
            self.native = store.load(self)
            self._next_look = perf_counter() + store.PATIENCE
            if self.native is None and any(other.native for other in KERNELS):  # The store has a gap.
                store.spent(store.WORTH_COMPILING)
        return self.native is not None

    def _meanwhile(self, arguments: tuple[Any, ...]) -> Any:
        started = perf_counter()
        result = self.function(*arguments)
        store.spent(perf_counter() - started)
        return result


class Loops(Kernel):
    """Loops over one-dimensional arrays, which allocate nothing and return a count or None."""

    def __init__(self, function: Callable[..., Any], slow_up_to: int) -> None:
        super().__init__(function)
        self._slow_up_to = slow_up_to

    def __call__(self, *arguments: Any) -> Any:
        if self.native is None and not self.ready():
            if arguments[0].size <= self._slow_up_to or store.disabled():
                return self._meanwhile(arguments)
            self.native = store.build(self)
        assert self.native is not None
        if (result := self.native(arguments, np.ndarray)) == MISFIT:
            return self._converted(arguments)
        return result

    def _converted(self, arguments: tuple[Any, ...]) -> Any:
        """Run on copies of the arrays that do not fit, and copy back what has changed in them."""
        assert self.native is not None
        copies = tuple(
            argument if kind in (int, float) else np.require(argument, ELEMENTS.get(kind, float), ["C", "A", "E"])
            for argument, kind in zip(arguments, self.parameters.values(), strict=True)
        )
        if (result := self.native(copies, np.ndarray)) == MISFIT:
            raise TypeError(f"{self.name} takes one-dimensional arrays")
        for argument, copy in zip(arguments, copies):
            if copy is not argument and not np.array_equal(argument, copy, equal_nan=True):
                argument[:] = copy
        return result


class Entrywise(Kernel):
    """A formula that NumPy applies to whole arrays, and that compiled takes one entry at a time, in a single pass.

    Its first argument is an array, and arrays come before numbers among its results.
    """

    def __init__(self, function: Callable[..., Any], up_to: float) -> None:
        super().__init__(function)
        returned = function.__annotations__["return"]
        self.single, self._up_to = get_origin(returned) is not tuple, up_to
        self.results = (returned,) if self.single else get_args(returned)
        self._arrays = [bool if kind == Marks else float for kind in self.results if kind not in (Total, Largest)]
        self._numbers = len(self.results) - len(self._arrays)

    def caller(self) -> Callable[..., Any]:
        """A closure, since on short vectors the cost of the call is all the cost."""
        function, up_to, single, arrays, numbers = self.function, self._up_to, self.single, self._arrays, self._numbers
        empty, ndarray, short = np.empty, np.ndarray, min(up_to, 2 * LEAST_SHARE)

        def call(*arguments: Any) -> Any:
            if self.native is None and not self.ready():
                return self._meanwhile(arguments)
            assert self.native is not None
            first = arguments[0]
            if first.size > short:
                return function(*arguments) if first.size > up_to else self._in_parts(arguments)
            if single and arrays:
                result = empty(first.shape, arrays[0])
                return function(*arguments) if self.native((*arguments, result), ndarray) else result
            results: list[Any] = [empty(first.shape, kind) for kind in arrays]
            sums = [empty(numbers)] if numbers else []
            if self.native((*arguments, *results, *sums), ndarray):
                return function(*arguments)
            results += sums[0].tolist() if numbers else []
            return results[0] if single else results

        return call

    def _in_parts(self, arguments: tuple[Any, ...]) -> Any:
        native, first = self.native, arguments[0]
        arrays = [argument for argument in arguments if isinstance(argument, np.ndarray)]
        if native is None or not all(array.shape == first.shape and array.flags.c_contiguous for array in arrays):
            return self.function(*arguments)
        results: list[Any] = [np.empty(first.shape, kind) for kind in self._arrays]

        def part(start: int, stop: int) -> tuple[int, Any]:
            slices = [a.reshape(-1)[start:stop] if isinstance(a, np.ndarray) else a for a in (*arguments, *results)]
            numbers = np.empty(self._numbers)
            return native((*slices, numbers) if numbers.size else tuple(slices), np.ndarray), numbers

        misfits, numbers = zip(*in_parts(part, first.size, first.size))
        if any(misfits):
            return self.function(*arguments)
        kinds = self.results[len(results) :]
        results += [
            float(partials.sum() if kind == Total else partials.max())
            for kind, partials in zip(kinds, np.array(numbers).T)
        ]
        return results[0] if self.single else results


def loops(slow_up_to: int = 0) -> Callable[[Function], Function]:
    """Until compiled, they run as Python if the first argument has at most so many entries, and otherwise wait.

    A caller that can do the same with a library's routines asks whether they are `ready`.
    """

    def decorate(function: Function) -> Function:
        return cast(Function, update_wrapper(Loops(function, slow_up_to), function))

    return decorate


def entrywise(function: Function, up_to: float = inf) -> Function:
    """Arguments that must be broadcast, or that are not contiguous, go to NumPy."""
    return cast(Function, update_wrapper(Entrywise(function, up_to).caller(), function))


def entrywise_up_to(size: int) -> Callable[[Function], Function]:
    """For formulas with logarithms and exponentials, of which NumPy takes several at once in a long array."""
    return lambda function: entrywise(function, size)


def ready(kernel: Any) -> bool:
    """Whether these `loops` can run without a wait."""
    return kernel.native is not None or kernel.ready()


def all_ready(*modules: str) -> bool:
    """The same for all the kernels of the modules with these names."""
    return all(kernel.ready() for kernel in KERNELS if kernel.function.__module__ in modules)
