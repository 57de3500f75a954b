"""Finds the method for an algorithm and a metric, and describes one run of it within a plan."""

from collections.abc import Callable, Iterable
from dataclasses import dataclass
from functools import lru_cache
from math import inf

from cvxpd.engine.methods.base import Method
from cvxpd.engine.methods.table import METHODS
from cvxpd.engine.metrics.penalty.scales import ScalingFactors
from cvxpd.engine.settings import Algorithm, Unsupported
from cvxpd.engine.traits import Traits


@dataclass(slots=True)
class Attempt:
    method: Method
    #: Completes the sentence "It ran because ...".
    reason: str
    #: The next attempt takes over once more than this many further iterations are predicted, or on a network are spent.
    budget: float = inf
    #: Called when that happens. It yields larger budgets, each of which is drawn once the one before has run out.
    extensions: Callable[[], Iterable[float]] = tuple
    #: Whether it runs on the form that the traits' rewritings give.
    rewritten: bool = False
    #: Scaling factors for that form, in place of those from its equilibration.
    scales: ScalingFactors | None = None


def variants(algorithm: Algorithm, table: list[type[Method]] = METHODS) -> list[type[Method]]:
    family = (method for method in table if method.algorithm.name == algorithm.name)
    return [method for method in family if algorithm.adaptive in method.adaptive]


def candidates(algorithm: Algorithm, metric: str, table: list[type[Method]] = METHODS) -> tuple[Method, ...]:
    return _candidates(algorithm, metric, *table)


@lru_cache(maxsize=32)
def _candidates(algorithm: Algorithm, metric: str, *table: type[Method]) -> tuple[Method, ...]:
    return tuple(method(algorithm, metric) for method in variants(algorithm, list(table)) if metric in method.metrics)


def can_run(traits: Traits, algorithm: Algorithm, metric: str) -> bool:
    return any(method.refusal(traits) is None for method in candidates(algorithm, metric))


def choose(traits: Traits, algorithm: Algorithm, metric: str, table: list[type[Method]] = METHODS) -> Method:
    refusal: str | None = f"{algorithm.name} has no {metric} metric. Leave metric='auto', or use another algorithm."
    for method in candidates(algorithm, metric, table):
        if (refusal := method.refusal(traits)) is None:
            return method
    raise Unsupported(refusal)
