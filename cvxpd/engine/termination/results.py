"""What a test finds, and how a run can end."""

from dataclasses import dataclass
from enum import Enum
from typing import Any

import cython

from cvxpd.forms import Point


@cython.final
@cython.cclass
@dataclass
class Residuals:
    """In the user's units. `error` is the worst ratio of any residual to its tolerance, so optimal is error <= 1."""

    objective: float
    primal: float
    dual: float
    gap: float
    error: float
    allowed_gap: float = 0.0
    #: The errors that the primal and the dual residual cause, each by itself or through the gap.
    primal_error: float = 1.0
    dual_error: float = 1.0


class End(Enum):
    """Why a run ended. The values complete the sentence "Stopped because ..."."""

    OPTIMAL = "the residuals and the gap met their tolerances"
    INFEASIBLE = "a certificate shows that no point is feasible"
    DESCENT = "the objective falls without end along a ray"
    STALLED = "progress was too slow"
    FAILED = "the iterates diverged or a factorisation failed"
    ITERATIONS = "the iteration limit was reached"
    TIME = "the time limit was reached"
    CALLBACK = "the callback asked to stop"
    INTERRUPTED = "it was interrupted"
    OUT_OF_RANGE = "the solution overflows or underflows in floating point, so the model needs other units"


@cython.final
@cython.cclass
@dataclass
class Result:
    """How a run ended, and where."""

    end: End
    #: The answer, the certificate (for DESCENT, x is the ray), or else the best candidate that was seen.
    candidate: Point
    residuals: Residuals
    #: On a network, where the candidate has each agent's own copy: the pair of their agreed value and its x.
    agreement: Any = None


@cython.final
@cython.cclass
@dataclass
class TestedPoint:
    candidate: Point
    residuals: Residuals
    #: Whether polishing it was tried, and made it fail.
    polish_failed: bool = False
