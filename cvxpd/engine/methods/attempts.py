"""The variant that meets a request, and an attempt with it."""

from collections.abc import Callable, Iterable
from dataclasses import dataclass
from math import inf

from cvxpd.engine.methods.base import Method
from cvxpd.engine.methods.table import METHODS
from cvxpd.engine.methods.traits import Traits
from cvxpd.engine.settings import Algorithm, Unsupported


@dataclass(frozen=True)
class Attempt:
    method: Method
    #: Completes the sentence "It ran because ...".
    reason: str
    #: The next attempt takes over once more than this many further iterations are foreseen, or on a network are spent.
    budget: float = inf
    #: Asked when that happens, for larger budgets, each of which is drawn when the one before has proved too small.
    extensions: Callable[[], Iterable[float]] = tuple
    #: Whether it runs on the form that the traits' rewritings give.
    rewritten: bool = False


def variants(algorithm: Algorithm, networked: bool) -> list[type[Method]]:
    own = (method for method in METHODS if (method.algorithm.name, method.networked) == (algorithm.name, networked))
    return [method for method in own if algorithm.adaptive in method.adaptive]


def candidates(traits: Traits, algorithm: Algorithm, metric: str) -> list[Method]:
    return [method(algorithm, metric) for method in variants(algorithm, traits.networked) if metric in method.metrics]


def can_run(traits: Traits, algorithm: Algorithm, metric: str) -> bool:
    return any(method.refusal(traits) is None for method in candidates(traits, algorithm, metric))


def choose(traits: Traits, algorithm: Algorithm, metric: str) -> Method:
    refusal: str | None = f"{algorithm.name} has no {metric} metric. Leave metric='auto', or use another algorithm."
    for method in candidates(traits, algorithm, metric):
        if (refusal := method.refusal(traits)) is None:
            return method
    raise Unsupported(refusal)
