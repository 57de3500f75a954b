"""The check of a problem's derivatives against differences of its solutions."""

import sys
import warnings
from pathlib import Path

import cvxpy as cp
import numpy as np
import scipy.sparse as sp

import cvxpd

sys.path += [str(Path(__file__).parents[1] / folder) for folder in ("models", "engine")]


def dense(value):
    return value.toarray() if sp.issparse(value) else np.asarray(value)


def value_of(leaf):
    return dense(leaf.value if leaf.sparse_idx is None else leaf.value_sparse)


def assign(parameter, value):
    if parameter.sparse_idx is not None:
        parameter.value_sparse = sp.coo_array((value[parameter.sparse_idx], parameter.sparse_idx), parameter.shape)
    else:
        parameter.value = value


def noise(leaf, rng):
    found = rng.standard_normal(leaf.shape)
    return found + 1j * rng.standard_normal(leaf.shape) if leaf.is_complex() else found


def direction(parameter, rng):
    """A change that keeps the attributes. It moves a zero too, unless the Parameter has a sign."""
    change, value = noise(parameter, rng), value_of(parameter)
    if parameter.is_imag():
        change = 1j * change.imag
    if parameter.is_nonneg() or parameter.is_nonpos():
        change = change * value
    if parameter.ndim == 2 and parameter.is_hermitian():
        change = (change + change.conj().T) / 2
    if parameter.attributes["diag"]:
        return np.diag(np.diag(change))
    if parameter.sparse_idx is not None:
        pattern = np.zeros(parameter.shape)
        pattern[parameter.sparse_idx] = 1
        return change * pattern
    return change


def inner(firsts, seconds):
    return sum(np.vdot(dense(first), dense(second)).real for first, second in zip(firsts, seconds, strict=True))


def norm(arrays):
    return np.sqrt(inner(arrays, arrays))


def differences(problem, changes, step, solve):
    parameters, solutions = problem.parameters(), []
    centre = [value_of(parameter) for parameter in parameters]
    for signed in (step, -step, 0):
        for parameter, value, change in zip(parameters, centre, changes):
            assign(parameter, value + signed * change)
        if signed:
            solutions.append(solve())
    return [(above - below) / (2 * step) for above, below in zip(*solutions)]


def refined_solution(problem, gp):
    """The solver's answer after Newton's method, which has enough digits for a difference."""
    problem.solve(solver=cvxpd.PDHOMOTOPY, requires_grad=True, gp=gp, max_iter=20_000)
    optimum = problem._cache.solving_chain.solver.record.derivative.optimum
    with np.errstate(all="ignore"):
        return [optimum.value(variable)[0] for variable in problem.variables()]


def errors(problem, seed=0, gp=False, step=1e-5):
    """The relative errors of `derivative` against differences, of `backward` as its adjoint, and of the refined point.

    The last is against the solver's own answer. It shows that the conditions are those of the same problem.
    """
    rng, parameters, variables = np.random.default_rng(seed), problem.parameters(), problem.variables()
    changes, slopes = [direction(leaf, rng) for leaf in parameters], [noise(leaf, rng) for leaf in variables]
    centre = refined_solution(problem, gp)
    moved = norm([value_of(variable) - value for variable, value in zip(variables, centre)]) / max(norm(centre), 1e-3)
    for parameter, change in zip(parameters, changes):
        parameter.delta = change
    for variable, slope in zip(variables, slopes):
        variable.gradient = slope
    problem.derivative()
    problem.backward()
    deltas, gradients = [variable.delta for variable in variables], [parameter.gradient for parameter in parameters]
    expected = differences(problem, changes, step, lambda: refined_solution(problem, gp))
    size = max(norm(expected), 0.03 * norm(centre), 1e-3)
    forward = norm([delta - true for delta, true in zip(deltas, expected)]) / size
    return forward, abs(inner(gradients, changes) - inner(slopes, deltas)) / (size * norm(slopes)), moved


def check(problem, **options):
    """Any warning fails it."""
    with warnings.catch_warnings():
        warnings.filterwarnings("error", "The (solution|active|optimality|linear)|An expression in")
        forward, adjoint, moved = errors(problem, **options)
    assert forward < 1e-4 and adjoint < 1e-6 and moved < 1e-2, (forward, adjoint, moved)


def given(value, **attributes):
    parameter = cp.Parameter(np.shape(value), **attributes)
    assign(parameter, np.asarray(value))
    return parameter
