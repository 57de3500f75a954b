"""A problem solved and differentiated for batches of Parameter values, in NumPy. A layer adds only the tensors."""

from collections.abc import Callable, Mapping, Sequence
from concurrent.futures import ThreadPoolExecutor
from functools import partial
from itertools import pairwise
from typing import Any, TypeVar

import cvxpy as cp
import numpy as np

from cvxpd.backend.derivatives.derivative import Derivative
from cvxpd.backend.derivatives.items import Outcome, Worker
from cvxpd.backend.derivatives.leaves import admissible, admissible_array
from cvxpd.backend.derivatives.protocol import check_differentiable
from cvxpd.backend.options import parse
from cvxpd.backend.preparation import check_grammar
from cvxpd.canon.differentiating.gradients import Gradient, total, written_out
from cvxpd.canon.reading.curvature import Curvatures
from cvxpd.engine.settings import Settings
from cvxpd.linalg.arrays import Array, Matrix

T = TypeVar("T")
#: A stack has about this many entries at most. A larger one would leave the cache, and wait for its hardest item.
STACK_ENTRIES = 100_000
#: A thread pays for a piece of work with this many entries. A smaller one spends its time waiting for the interpreter.
THREAD_ENTRIES = 20_000


class Batches:
    def __init__(
        self, problem: cp.Problem, parameters: Sequence[cp.Parameter], variables: Sequence[cp.Variable], gp: bool
    ) -> None:
        if not isinstance(problem, cp.Problem):
            raise TypeError(f"A layer needs a cvxpy.Problem, not {type(problem).__name__}.")
        self.problem, self.parameters, self.variables, self.gp = problem, list(parameters), list(variables), gp
        if sorted(map(id, self.parameters)) != sorted(map(id, problem.parameters())):
            names = ", ".join(parameter.name() for parameter in problem.parameters())
            raise ValueError(f"parameters must list each Parameter of the problem once. They are: {names}.")
        if not self.variables or not set(map(id, self.variables)) <= set(map(id, problem.variables())):
            raise ValueError("variables must list some of the problem's variables. Dual values cannot be outputs.")
        if any(isinstance(parameter, cp.CallbackParam) for parameter in self.parameters):
            raise ValueError("A CallbackParam cannot be given a value by a layer. Use a Parameter.")
        if problem.is_mixed_integer():
            raise cp.SolverError(
                "PDHOMOTOPY solves continuous problems, but this one has integer or boolean variables."
            )
        check_differentiable(problem)
        check_grammar(problem, gp, Curvatures())
        self._workers: list[Worker] = []

    def __reduce__(self) -> tuple[type, tuple[Any, ...]]:
        return Batches, (self.problem, self.parameters, self.variables, self.gp)

    def solve(self, arrays: Sequence[Array], settings: Settings, warm_start: bool, threads: int) -> "Batch":
        """There is an array for each Parameter, in its shape or with a first axis for the items."""
        values = _Values(self.parameters, arrays)
        self._workers += [Worker(self.problem, self.variables, self.gp) for _ in range(threads - len(self._workers))]
        pieces, entries = self._pieces(values, threads)
        count = min(threads, len(pieces)) if pieces and entries * len(pieces[0]) >= THREAD_ENTRIES else 1
        shares = [pieces[start:stop] for start, stop in pairwise(len(pieces) * k // count for k in range(count + 1))]
        jobs = [partial(_solve_share, *pair, values, settings, warm_start) for pair in zip(self._workers, shares)]
        return Batch(self, values, list(zip(self._workers, _in_threads(jobs))))

    def _pieces(self, values: "_Values", threads: int) -> tuple[list[range], int]:
        """The runs of items to solve at once, and about how many entries an item has."""
        if values.count < 2:
            return [range(values.count)] * values.count, 0
        with self._workers[0].lock:
            prepared, structure = self._workers[0].prepared(values.of_item(0))
        form, tape = prepared.compiled.form, prepared.compiled.model.tape
        entries = form.K.entries + (form.P.entries if form.P else 0) + tape.width + tape.height
        count = values.count
        if not tape.products and structure.paths.followed >= set(map(id, self.parameters)):
            in_all = entries * values.count
            count = min(count, max(-(-in_all // STACK_ENTRIES), min(threads, in_all // THREAD_ENTRIES)))
        return [range(*ends) for ends in pairwise(values.count * k // count for k in range(count + 1))], entries


class _Values:
    """A call's arguments, checked, and with the structure that their Parameters declare."""

    def __init__(self, parameters: list[cp.Parameter], arrays: Sequence[Array]) -> None:
        self.shared: dict[cp.Parameter, Matrix] = {}
        self.batched: dict[cp.Parameter, Array] = {}
        for parameter, array in zip(parameters, arrays, strict=True):
            if array.shape != parameter.shape and (not array.ndim or array.shape[1:] != parameter.shape):
                raise ValueError(
                    f"The value of {parameter.name()} has shape {array.shape}, but must have shape {parameter.shape}, "
                    "or that with a first axis for a batch."
                )
            _check_entries(parameter, array)
            if array.shape == parameter.shape:
                self.shared[parameter] = admissible(parameter, array)
            else:
                self.batched[parameter] = admissible_array(parameter, array)
        counts = {len(array) for array in self.batched.values()}
        if len(counts) > 1:
            raise ValueError(f"The batches must all have one size, but they have the sizes {sorted(counts)}.")
        self.count = counts.pop() if counts else 1

    def of_item(self, item: int) -> dict[cp.Parameter, Matrix]:
        return self.shared | {
            parameter: admissible(parameter, array[item, ...]) for parameter, array in self.batched.items()
        }


def _check_entries(parameter: cp.Parameter, array: Array) -> None:
    faults = {"NaN": np.isnan(array)}
    if array.dtype.kind == "c" and not parameter.is_complex():
        faults["an imaginary part"] = array.imag != 0
    if parameter.is_nonneg():
        faults["a negative entry, which its attributes forbid"] = array.real < 0
    if parameter.is_nonpos():
        faults["a positive entry, which its attributes forbid"] = array.real > 0
    if parameter.is_pos():
        faults["a zero, which its attributes forbid"] = array == 0
    for fault, marks in faults.items():
        if marks.any():
            where = f" for item {np.argwhere(marks)[0, 0]}" if array.shape != parameter.shape else ""
            raise ValueError(f"The value of {parameter.name()}{where} has {fault}.")


class Batch:
    """One call's solutions, with all that its gradients need. An item that is not optimal has NaN for its outputs."""

    def __init__(self, batches: Batches, values: _Values, shares: list[tuple[Worker, list[Outcome]]]) -> None:
        self._batches, self._shares = batches, shares
        self._batched, self._count = set(map(id, values.batched)), values.count
        self._derivatives: dict[tuple[range, tuple[int, ...]], Derivative] = {}
        self.statuses = [cp.OPTIMAL] * values.count
        outputs = [_filled(variable, values.count, np.nan) for variable in batches.variables]
        for outcome in (outcome for _, outcomes in shares for outcome in outcomes):
            span = slice(outcome.items.start, outcome.items.stop)
            self.statuses[span] = [outcome.status] * len(outcome.items)
            for variable, output in zip(batches.variables, outputs):
                output[span] = outcome.values.get(variable, np.nan)
        self.outputs = outputs if values.batched else [output[0, ...] for output in outputs]

    def backward(self, slopes: Sequence[Array], wanted: Sequence[bool], doubts: list[str]) -> list[Array | None]:
        """The gradient for each wanted argument, from those for the outputs."""
        batches, gradients = self._batches, dict[cp.Variable, Array]()
        for variable, slope in zip(batches.variables, slopes):
            gradients[variable] = gradients.get(variable, 0) + slope.reshape(self._count, *variable.shape)
        # As anywhere in a network, a slope that is not finite makes the gradients behind it NaN.
        spoilt = np.zeros(self._count, bool)
        for gradient in gradients.values():
            spoilt |= ~np.isfinite(gradient).all(axis=tuple(range(1, gradient.ndim)))
            gradient[spoilt] = 0
        spoilt &= np.array([status == cp.OPTIMAL for status in self.statuses], bool)
        parameters = [parameter for parameter, is_wanted in zip(batches.parameters, wanted) if is_wanted]
        found = {key: _filled(key, self._count, 0.0) for key in parameters if id(key) in self._batched}
        parts: dict[cp.Parameter, list[Gradient]] = {key: [] for key in parameters if key not in found}
        jobs = [partial(self._backward, *share, gradients, parameters, doubts) for share in self._shares]
        for items, of_items in (pair for pairs in _in_threads(jobs) for pair in pairs):
            for parameter, part in of_items.items():
                if parameter in found:
                    found[parameter][items.start : items.stop] = admissible_array(parameter, written_out(part))
                else:
                    parts[parameter].append(part)
        for gradient in found.values():
            gradient[spoilt] = np.nan
        for parameter, of_parameter in parts.items():
            whole = written_out(total(of_parameter)) if of_parameter else np.zeros(parameter.shape)
            found[parameter] = admissible_array(parameter, whole * np.nan if spoilt.any() else whole)
        return [found.get(parameter) for parameter in batches.parameters]

    def _backward(
        self,
        worker: Worker,
        outcomes: list[Outcome],
        gradients: Mapping[cp.Variable, Array],
        parameters: list[cp.Parameter],
        doubts: list[str],
    ) -> list[tuple[range, dict[cp.Parameter, Gradient]]]:
        found = []
        with worker.lock, np.errstate(all="ignore"):
            for items, _, optimum, _, data in outcomes:
                of_items = {variable: gradient[items.start : items.stop] for variable, gradient in gradients.items()}
                if optimum is not None and any(gradient.any() for gradient in of_items.values()):
                    if (key := (items, tuple(map(id, parameters)))) not in self._derivatives:
                        self._derivatives[key] = Derivative(optimum, list(gradients), parameters, data)
                    found.append((items, self._derivatives[key].backward(of_items, doubts)))
        return found


def settings_of(options: Mapping[str, Any]) -> Settings:
    parsed = parse(options)
    if parsed.history or parsed.callback:
        raise ValueError("A layer keeps no report of its solves, so it takes neither history nor callback.")
    return parsed.settings


def _solve_share(
    worker: Worker, pieces: list[range], values: _Values, settings: Settings, warm_start: bool
) -> list[Outcome]:
    outcomes = []
    with worker.lock, np.errstate(all="ignore"):
        worker.begin_call(warm_start)
        for items in pieces:
            batched = {parameter: array[items.start : items.stop] for parameter, array in values.batched.items()}
            if len(items) > 1 and (outcome := worker.solve_stack(items, values.of_item(items[0]), batched, settings)):
                outcomes.append(outcome)
            else:
                outcomes += [_solve_item(worker, item, values, settings) for item in items]
    return outcomes


def _solve_item(worker: Worker, item: int, values: _Values, settings: Settings) -> Outcome:
    try:
        return worker.solve_one(item, values.of_item(item), settings)
    except (ValueError, cp.SolverError) as error:
        error.add_note(f"This is about item {item} of the batch.")
        raise


def _filled(leaf: cp.Expression, count: int, value: float) -> Array:
    return np.full((count, *leaf.shape), value, complex if leaf.is_complex() else float)


def _in_threads(jobs: Sequence[Callable[[], T]]) -> list[T]:
    """Threads are started for each call, so that none is left over to upset a fork."""
    if len(jobs) == 1:
        return [jobs[0]()]
    with ThreadPoolExecutor(len(jobs) - 1) as pool:
        others = [pool.submit(job) for job in jobs[1:]]
        return [jobs[0](), *(future.result() for future in others)]
