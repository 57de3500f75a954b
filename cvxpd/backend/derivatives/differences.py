"""Derivatives by a Parameter that the reading builds into the model, such as an exponent: differences of solutions."""

from collections.abc import Iterator, Mapping
from contextlib import contextmanager, suppress
from threading import RLock

import cvxpy as cp
import numpy as np

from cvxpd.backend.derivatives.leaves import admissible
from cvxpd.backend.derivatives.optimum import Optimum
from cvxpd.backend.options import DEFAULTS
from cvxpd.backend.session import Session
from cvxpd.linalg.arrays import Array, Matrix, as_array

#: The step, relative to the Parameter. The solutions have about eleven digits.
STEP = 1e-5
#: The two one-sided differences may differ by this share of themselves, and by this share of solution / Parameter.
AGREEMENT, NOISE = 1e-2, 1e-4
#: The threads of a layer share one problem.
_HOLDING = RLock()


class Differences:
    """It sets `doubted` if the two sides of a difference disagree, or if only one exists."""

    def __init__(self, optimum: Optimum, variables: list[cp.Variable]) -> None:
        self._problem, self._gp, self._variables = optimum.prepared.problem, optimum.prepared.gp, variables
        snapshot = optimum.prepared.compiled.snapshot
        self._values = {parameter: snapshot.value(parameter) for parameter in self._problem.parameters()}
        self._centre, self.doubted = self._joined(optimum), False

    def push(self, parameter: cp.Parameter, change: Matrix) -> dict[cp.Variable, Array]:
        slopes = np.split(self._slope(parameter, change), np.cumsum([variable.size for variable in self._variables]))
        return {
            variable: (slope if variable.is_complex() else slope.real).reshape(1, *variable.shape)
            for variable, slope in zip(self._variables, slopes)
        }

    def pull(self, parameter: cp.Parameter, gradients: Mapping[cp.Variable, Array]) -> Array:
        joined = np.concatenate([gradients[variable] for variable in self._variables], axis=None)
        found = np.zeros(parameter.shape, complex if parameter.is_complex() else float)
        for place in np.ndindex(parameter.shape):
            for unit in (1.0, 1j) if parameter.is_complex() else (1.0,):
                change = np.zeros_like(found)
                change[place] = unit
                found[place] += unit * np.vdot(joined, self._slope(parameter, admissible(parameter, change))).real
        return found

    def _slope(self, parameter: cp.Parameter, change: Matrix) -> Array:
        if isinstance(parameter, cp.CallbackParam):
            raise cp.SolverError(f"The CallbackParam {parameter.name()} has no derivative here. Use a Parameter.")
        value, change = as_array(self._values[parameter]), as_array(change)
        if not change.any():
            return np.zeros(self._centre.size)
        step = STEP * (np.abs(value[change != 0]).max() or 1.0) / np.abs(change).max()
        moved = ((signed, self._solution(parameter, value + signed * change)) for signed in (step, -step))
        sides = [(solution - self._centre) / signed for signed, solution in moved if solution is not None]
        if not sides:
            raise cp.SolverError(
                f"The problem has no derivative by {parameter.name()}: no value nearby has a solution."
            )
        noise = NOISE * STEP / step * np.linalg.norm(self._centre)
        disagree = np.linalg.norm(sides[0] - sides[-1]) > AGREEMENT * np.linalg.norm(sides[0]) + noise
        self.doubted |= len(sides) == 1 or bool(disagree)
        return np.mean(sides, axis=0)

    def _solution(self, parameter: cp.Parameter, value: Array) -> Array | None:
        """None if there is no exact one, or if the value is not one that the model can take."""
        if (parameter.is_nonneg() and (value < 0).any()) or (parameter.is_nonpos() and (value > 0).any()):
            return None
        with holding(self._values | {parameter: value}), suppress(cp.SolverError, ValueError):
            session = Session(self._problem, self._gp)
            if session.solve(DEFAULTS, False, False).report.status == cp.OPTIMAL and session.workspace:
                optimum = Optimum(session.prepared, session.prepared.compiled.assembly, session.workspace, None)
                return self._joined(optimum) if optimum.is_exact else None
        return None

    def _joined(self, optimum: Optimum) -> Array:
        return np.concatenate([optimum.value(variable) for variable in self._variables], axis=None)


@contextmanager
def holding(values: Mapping[cp.Parameter, Matrix]) -> Iterator[None]:
    """Give the Parameters these values for a while, without CVXPY's checks, which would round some."""
    with _HOLDING:
        before = [(parameter, parameter._value) for parameter in values]  # Private, here and below.
        try:
            for parameter, value in values.items():
                pattern = parameter.sparse_idx
                parameter._value = value if pattern is None else np.ravel(as_array(value[pattern]))
            yield
        finally:
            for parameter, value in before:
                parameter._value = value
