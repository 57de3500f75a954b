"""What a caller can ask of a solve."""

from dataclasses import dataclass, fields
from numbers import Integral, Real
from typing import ClassVar

import numpy as np

METRICS = ("auto", "scalar", "diagonal", "chebyshev", "exact")


class Unsupported(Exception):
    """The chosen algorithm or metric cannot run this model. The message says why, and what would."""


@dataclass(frozen=True, kw_only=True)
class Algorithm:
    """The settings of one algorithm.

    With `adaptive=False` it runs exactly as published, on the data as given, and parameters left at None get the
    paper's rule. With `adaptive=True`, parameters that are set are where the adaptation starts.
    """

    name: ClassVar[str]
    adaptive: bool = True

    def __post_init__(self) -> None:
        if not isinstance(self.adaptive, bool | np.bool_):
            raise ValueError(f"{type(self).__name__}: adaptive must be True or False, not {self.adaptive!r}.")
        for field in fields(self)[1:]:
            value, whole = getattr(self, field.name), field.name in ("stage_length", "degree")
            if value is None and field.default is None:
                continue
            number = isinstance(value, Integral if whole else Real) and not isinstance(value, bool)
            if not (number and (0 < value < np.inf or value == field.default)):
                kind = "whole number" if whole else "number"
                raise ValueError(f"{type(self).__name__}: {field.name} must be a positive {kind}, not {value!r}.")


@dataclass(frozen=True, kw_only=True)
class Homotopy(Algorithm):
    """Primal-dual homotopy smoothing."""

    name = "homotopy"
    #: mu_0. As in the paper, the first stage runs with half of it.
    mu: float | None = None
    #: T, the iterations in a stage.
    stage_length: int | None = None
    #: K, the degree of the Chebyshev metric.
    degree: int | None = None


@dataclass(frozen=True, kw_only=True)
class PrimalDual(Algorithm):
    """PDHG, which adaptively in the exact metric becomes ADMM. Giving a `degree` chooses the Chebyshev metric."""

    name = "primal_dual"
    #: The primal step. The dual step is the largest that the convergence theorem then allows.
    alpha: float | None = None
    #: The augmentation of the Lagrangian, which is not ADMM's penalty. Only the published method has one.
    rho: float = 0.0
    #: K, the degree of the Chebyshev metric.
    degree: int | None = None


@dataclass(frozen=True, kw_only=True)
class VirtualQueue(Algorithm):
    """The virtual-queue method. With no constraint beyond X there are no queues, and a descent method runs."""

    name = "virtual_queue"
    #: The weight of the proximal term at the start.
    alpha: float | None = None
    #: A Lipschitz constant of the constraints. Only the published method needs one.
    beta: float | None = None


@dataclass(frozen=True)
class Settings:
    """The options that the engine reads."""

    #: None leaves the choice to the planner.
    algorithm: Algorithm | None = None
    metric: str = "auto"
    eps_abs: float = 1e-5
    eps_rel: float = 1e-5
    max_iter: int = 100_000
    time_limit: float = np.inf
