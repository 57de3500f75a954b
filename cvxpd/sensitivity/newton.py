"""Semismooth Newton steps, which take a solver's answer to nearly full precision, and the kinks that it lies on."""

import numpy as np

from cvxpd.sensitivity.conditions import Conditions
from cvxpd.sensitivity.linearisation import Linearisation

#: The relative residual of the optimality conditions at which a point counts as exact.
EXACT = 1e-11
MOST_STEPS = 12
#: A step with a new active set may raise the residual. So many may fail to lower it.
MOST_SETBACKS = 4
#: A prox's argument is on a kink if it is this near, relative to the solution, and if the Jacobian's diagonal jumps by
#: more than the second number there.
MARGIN, JUMP = 1e-9, 1e-3


def refined(start: Conditions) -> Conditions:
    """The best point that Newton's method finds. It is `EXACT` if the start's active set was right, or nearly so."""
    best = current = start
    setbacks = 0
    for _ in range(MOST_STEPS):
        if best.error <= EXACT or setbacks > MOST_SETBACKS or not np.isfinite(current.error):
            break
        # Solving more exactly than the square of the error, or than the goal, would gain nothing.
        tolerance = min(max(0.1 * current.error, 0.3 * EXACT / current.error), 0.1)
        linearisation = Linearisation(current)
        step = linearisation.solve(current.residuals, tolerance)
        if step.error > max(tolerance, 0.01):  # The active set is wrong, and a long step leaves it.
            step = linearisation.solve(current.residuals, 1e-3, regularised=True)
        current = Conditions(start.program, start.scales, current.x + step.dx, current.y + step.dy)
        setbacks += not current.error < best.error / 2
        best = min(best, current, key=lambda conditions: conditions.error)
    return best


def sides(conditions: Conditions) -> tuple[Linearisation, Linearisation | None]:
    """The linearisation in which all that is on a kink stays there, and if there is any, one in which it is released.

    A kink is where strict complementarity fails, as at a constraint that is met exactly and has no multiplier. It is
    found as a jump in the Jacobian between two points to either side.
    """
    program, scales, v = conditions.program, conditions.scales, conditions.v
    noise = np.random.default_rng(0).random(v.size) - 0.5
    move = (MARGIN * scales.size) * (noise + np.sign(noise)) / scales.factors[program.cost.size :]
    points = np.array([v, v + move, v - move])
    centre = Linearisation(conditions)
    diagonals = np.array([centre.diagonal, *(Linearisation(conditions, point).diagonal for point in points[1:])])
    on_kink = np.ptp(diagonals, axis=0) > JUMP
    if not on_kink.any():
        return centre, None
    if program.atoms:  # An atom's rows must all be taken from one point.
        for values in (*diagonals, on_kink):
            values[program.arguments] = program.by_atom(values).take(program.owners)
    held, released = (np.where(on_kink, choose(diagonals, axis=0), 0) for choose in (np.argmin, np.argmax))
    return Linearisation(conditions, held.choose(points)), Linearisation(conditions, released.choose(points))
