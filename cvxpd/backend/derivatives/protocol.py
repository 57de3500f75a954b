"""`requires_grad=True`, `backward` and `derivative`, as CVXPY defines them."""

import warnings
from collections.abc import Iterator
from contextlib import contextmanager
from typing import NamedTuple

import cvxpy as cp
import numpy as np
from cvxpy.reductions.solution import Solution

from cvxpd.backend.derivatives.derivative import Derivative
from cvxpd.backend.derivatives.leaves import admissible, as_gradient, checked
from cvxpd.backend.derivatives.optimum import Optimum, Structure
from cvxpd.backend.hook import PDHomotopy
from cvxpd.linalg.arrays import as_array
from cvxpd.runtime.holds import keeping_error_state
from cvxpd.runtime.threads import one_thread


class Record(NamedTuple):
    """What a solve has left. It has no derivative unless it ended optimal."""

    solution: Solution
    structure: Structure | None
    derivative: Derivative | None


def check_differentiable(problem: cp.Problem, qcp: bool = False) -> None:
    if qcp:
        raise ValueError(
            "PDHOMOTOPY cannot differentiate a solve with qcp=True, whose answer comes from a bisection. Leave out "
            "qcp=True if the problem is convex, and otherwise requires_grad=True."
        )
    if any(hasattr(constraint, "consensus") for constraint in problem.constraints):
        raise ValueError(
            "PDHOMOTOPY cannot differentiate a problem on a network. Write cvxpd.consensus as ordinary equations, or "
            "leave out requires_grad=True."
        )


def keep_derivative(problem: cp.Problem) -> None:
    """After a solve. Nothing is worked out until a derivative is asked for."""
    solver = _solver(problem)
    assert solver is not None and solver.session is not None
    prepared, workspace = solver.session.prepared, solver.session.workspace
    structure, found = solver.record and solver.record.structure, None
    if problem.status == cp.OPTIMAL and workspace is not None:
        for parameter in (parameters := problem.parameters()):
            prepared.compiled.snapshot.value(parameter)
        optimum = Optimum(prepared, prepared.compiled.assembly, workspace, structure)
        structure, found = optimum.structure, Derivative(optimum, problem.variables(), parameters)
    solver.record = Record(problem.solution, structure, found)


def backward(problem: cp.Problem) -> None:
    derivative = _derivative(problem, "backward")
    gradients = {
        variable: as_array(checked(1.0 if variable.gradient is None else variable.gradient, variable, "gradient"))[None]
        for variable in problem.variables()
    }
    with differentiating(stacklevel=3) as doubts:
        found = derivative.backward(gradients, doubts)
        found = {parameter: as_gradient(parameter, gradient) for parameter, gradient in found.items()}
    for parameter, gradient in found.items():
        parameter.gradient = gradient


def derivative(problem: cp.Problem) -> None:
    found = _derivative(problem, "derivative")
    changes = {
        parameter: admissible(parameter, checked(parameter.delta, parameter, "delta"))
        for parameter in problem.parameters()
        if parameter.delta is not None
    }
    with differentiating(stacklevel=3) as doubts:
        deltas = found.forward(changes, doubts)
    for variable, delta in deltas.items():
        variable.delta = delta.reshape(variable.shape)


@contextmanager
def differentiating(stacklevel: int) -> Iterator[list[str]]:
    """Gives a list for doubts, and at the end warns of each."""
    doubts: list[str] = []
    try:
        with keeping_error_state(), np.errstate(all="ignore"), one_thread():
            yield doubts
    except np.linalg.LinAlgError as error:
        raise cp.SolverError(f"The derivative failed, since {error}. Check the scale of the data.") from None
    for doubt in dict.fromkeys(doubts):
        warnings.warn(doubt, stacklevel=stacklevel + 2)


def _solver(problem: cp.Problem) -> PDHomotopy | None:
    chain = problem._cache.solving_chain  # Private.
    return chain.solver if chain is not None and isinstance(chain.solver, PDHomotopy) else None


def _derivative(problem: cp.Problem, name: str) -> Derivative:
    solver = _solver(problem)
    if solver is None or solver.record is None or solver.record.solution is not problem.solution:
        raise ValueError(
            f"{name} can only be called after a solve with requires_grad=True, and before any other solve."
        )
    if solver.record.derivative is None:
        raise cp.SolverError(f"{name} needs an optimal solution, but the status is {problem.status}.")
    return solver.record.derivative
