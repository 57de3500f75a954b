"""The derivative of a solution by its Parameters, its adjoint, and the reasons to doubt either."""

from collections.abc import Mapping

import cvxpy as cp
import numpy as np

from cvxpd.backend.derivatives.differences import Differences
from cvxpd.backend.derivatives.leaves import random_change
from cvxpd.backend.derivatives.optimum import Optimum
from cvxpd.canon.differentiating.batch_data import BatchData
from cvxpd.canon.differentiating.gradients import Gradient
from cvxpd.canon.differentiating.sweeps import Sweeps
from cvxpd.linalg.arrays import Array, Matrix
from cvxpd.runtime.caching import cached_property
from cvxpd.sensitivity.linearisation import Change, Linearisation
from cvxpd.sensitivity.newton import sides

#: The relative residual that GMRES aims at, for a derivative and for a test, and the most that each may end with.
TOLERANCE, ACCEPTED = 1e-10, 1e-8
TEST_TOLERANCE, TEST_ACCEPTED = 1e-7, 1e-6
#: The two sides of a kink agree if the changes of the solution differ by at most this share.
AGREEMENT = 1e-4
#: A system that magnifies its right side by more than this may turn a residual of `TOLERANCE` into an error of 0.1%.
MOST_GAIN = 1e7

INEXACT = (
    "The optimality conditions could be solved only to a relative residual of {:.0e}, so the active constraints are "
    "uncertain. The derivative is that of the best point found. Check the data's scale, and that multipliers exist."
)
NOT_UNIQUE = (
    "The solution is not unique, or is too ill-conditioned to tell, so it has no derivative. The result is a "
    "least-squares one, which ignores moves among the solutions. A small sum_squares in the objective would mend that."
)
ILL_CONDITIONED = (
    "The solution is ill-conditioned: it magnifies a change about {:.0e} times, so its derivative may have few correct "
    "digits. Either the objective is nearly flat, which a small sum_squares would mend, or the active constraints are "
    "nearly dependent."
)
DEPENDENT = (
    "The active constraints are linearly dependent, and some changes of the Parameters would set them against each "
    "other, so the solution has no derivative. The result is a least-squares one, which is right for the other changes."
)
KINK = (
    "The solution is on a kink, such as a constraint that is met exactly and has no multiplier, so it has only "
    "one-sided derivatives. The result is that of the side on which it stays on the kink."
)
UNSOLVED = (
    "The linear system of the derivative has no solution, or is too ill-conditioned: its relative residual is {:.0e}. "
    "The result is the best that was found."
)
KINKED_DATA = (
    "An expression in Parameters has no derivative at their values, in {}. The result uses a central difference."
)
DOUBTED = (
    "The solution is not smooth in {}, whose derivative is a difference of solutions. The result is that difference."
)


class Derivative:
    """Of these variables by these Parameters. Arrays for variables have a first axis for the items of a stack.

    A stack comes with its `data`, whose batched Parameters' gradients have that first axis too. The methods add what
    the user should be warned of to a list of `doubts`.
    """

    def __init__(
        self,
        optimum: Optimum,
        variables: list[cp.Variable],
        parameters: list[cp.Parameter],
        data: BatchData | None = None,
    ) -> None:
        self.optimum, self._variables = optimum, variables
        self._paths, self._table = optimum.structure.paths, optimum.assembly.table
        self._data = data or BatchData(self._paths, optimum.prepared.compiled.snapshot, {})
        self._followed = [parameter for parameter in parameters if id(parameter) in self._paths.followed]
        self._built_in = [parameter for parameter in parameters if id(parameter) not in self._paths.followed]

    def forward(self, changes: Mapping[cp.Parameter, Matrix], doubts: list[str]) -> dict[cp.Variable, Array]:
        if not self._variables:
            return {}
        kinks: set[str] = set()
        followed = {id(parameter): changes[parameter] for parameter in self._followed if parameter in changes}
        change = self._solve(self._right_side(followed, kinks), doubts, self._doubts)
        found = {variable: self._read(variable, change.dx) for variable in self._variables}
        for parameter in self._built_in:
            if parameter in changes:
                differences = Differences(self.optimum, self._variables)
                moved = differences.push(parameter, changes[parameter])
                found = {variable: found[variable] + moved[variable] for variable in found}
                doubts += [DOUBTED.format(parameter.name())] * differences.doubted
        # Dependent constraints do no harm to a change that they all follow, unless they may also be released.
        is_harmless = self._doubts == [DEPENDENT] and change.error <= ACCEPTED and self._sides[1] is None
        doubts += [] if is_harmless else self._doubts
        doubts += map(KINKED_DATA.format, sorted(kinks))
        return found

    def backward(self, gradients: Mapping[cp.Variable, Array], doubts: list[str]) -> dict[cp.Parameter, Gradient]:
        if not gradients:
            return {parameter: np.zeros(parameter.shape) for parameter in self._followed + self._built_in}
        # Each item's loss is brought to size one, so that a small one is not lost in the residual of the others.
        sizes = np.max([np.abs(part).reshape(len(part), -1).max(axis=1, initial=0.0) for part in gradients.values()], 0)
        scaled = {variable: (part.T / np.where(sizes, sizes, 1.0)).T for variable, part in gradients.items()}
        change = self._solve(self._as_cost(scaled), doubts, self._doubts)
        kinks: set[str] = set()
        wanted = set(map(id, self._followed))
        of_slots = self._sweeps.pull(change.dx, change.dy, self._paths.reached_by(wanted), sizes)
        by_id = self._data.pull(of_slots, wanted, kinks)
        found: dict[cp.Parameter, Gradient] = {}
        for parameter in self._followed:
            items = (self._data.count,) * self._data.is_batched(parameter)
            found[parameter] = by_id[id(parameter)] if id(parameter) in by_id else np.zeros(items + parameter.shape)
        for parameter in self._built_in:
            differences = Differences(self.optimum, self._variables)
            found[parameter] = differences.pull(parameter, gradients)
            doubts += [DOUBTED.format(parameter.name())] * differences.doubted
        doubts += [*self._doubts, *map(KINKED_DATA.format, sorted(kinks))]
        return found

    @cached_property
    def _sweeps(self) -> Sweeps:
        optimum = self.optimum
        single = optimum.prepared.compiled.model.tape
        return Sweeps(self._table, optimum.layout, optimum.conditions, single, self._data.slots)

    @cached_property
    def _sides(self) -> tuple[Linearisation, Linearisation | None]:
        return sides(self.optimum.conditions)

    @cached_property
    def _doubts(self) -> list[str]:
        """Whether there is a derivative at all, from the linear system for a random loss and a random change.

        If the first has no solution, some move of the variables is free. If the second has none, the active
        constraints contradict each other. Usually one solve, for both at once, shows that all is well.
        """
        if not self.optimum.is_exact:
            return [INEXACT.format(self.optimum.conditions.error)]
        (held, released), rng, snapshot = self._sides, np.random.default_rng(0), self._data.first
        shapes = {variable: (self._data.count, *variable.shape) for variable in self._variables}
        loss = {variable: rng.standard_normal(shape) for variable, shape in shapes.items()}
        loss = {
            key: part + 1j * rng.standard_normal(part.shape) if key.is_complex() else part for key, part in loss.items()
        }
        changes = {id(leaf): random_change(leaf, snapshot.value(leaf), rng) for leaf in self._followed}
        factors = self.optimum.conditions.scales.factors
        of_loss, of_change = (
            part / (np.linalg.norm(factors * part) or 1.0)
            for part in (self._as_cost(loss), self._right_side(changes, set()))
        )
        probes = [held.solve(of_loss + of_change, TEST_TOLERANCE)]
        if probes[0].error > TEST_ACCEPTED:
            for right, doubt in (of_loss, NOT_UNIQUE), (of_change, DEPENDENT):
                probes.append(held.solve(right, TEST_TOLERANCE))
                if probes[-1].error > TEST_ACCEPTED:
                    return [doubt]
        if (gain := max(self._gain(probe, of_loss) for probe in probes)) > MOST_GAIN:
            return [ILL_CONDITIONED.format(gain)]
        return [KINK] if released and self._differ(held, released, of_loss, of_change) else []

    def _differ(self, held: Linearisation, released: Linearisation, of_loss: Array, of_change: Array) -> bool:
        """Whether the two sides of the kinks move the variables differently, or one of them leaves them free."""
        first, second = (side.solve(of_change, TOLERANCE) for side in (held, released))
        if max(second.error, released.solve(of_loss, TEST_TOLERANCE).error) > TEST_ACCEPTED:
            return True
        return self._length(first.dx - second.dx, of_loss) > AGREEMENT * self._length(first.dx, of_loss) + 1e-8

    def _gain(self, change: Change, of_loss: Array) -> float:
        """Where no multipliers exist, huge ones leave a tiny residual all the same. Only their change shows it."""
        of_multipliers = float(change.dy**2 @ (1 / self.optimum.conditions.scales.on_rows)) ** 0.5
        return max(self._length(change.dx, of_loss), of_multipliers)

    def _length(self, dx: Array, of_loss: Array) -> float:
        """The scaled norm of the user's variables in dx, which are where the random loss has its entries."""
        return float(self.optimum.conditions.scales.on_x @ (dx * (of_loss[: dx.size] != 0)) ** 2) ** 0.5

    def _solve(self, right: Array, doubts: list[str], known: list[str]) -> Change:
        """A system without a solution is one more doubt, unless its cause is `known`."""
        held = self._sides[0]
        if (change := held.solve(right, TOLERANCE)).error <= ACCEPTED:
            return change
        nearest = held.least_squares(right, TOLERANCE)
        doubts += [] if known else [UNSOLVED.format(change.error)]
        return change if change.error < max(0.1 * nearest.error, TEST_ACCEPTED) else nearest

    def _read(self, variable: cp.Variable, dx: Array) -> Array:
        change = self.optimum.structure.variables.read(variable, self._table, dx)
        return change * self.optimum.value(variable) if self.optimum.prepared.gp else change

    def _as_cost(self, gradients: Mapping[cp.Variable, Array]) -> Array:
        """The adjoint system's right side."""
        if self.optimum.prepared.gp:
            gradients = {variable: part * self.optimum.value(variable) for variable, part in gradients.items()}
        cost = self.optimum.structure.variables.transposed(gradients, self._table)
        return np.concatenate([cost, np.zeros(self.optimum.layout.rows.size)])

    def _right_side(self, changes: Mapping[int, Matrix], kinks: set[str]) -> Array:
        return self._sides[0].right_side(*self._sweeps.push(self._data.push(changes, kinks)))
