"""The interface of a method: what it is called, what it needs, what is proved of it, and its iterates."""

from abc import ABC, abstractmethod
from collections.abc import Callable, Iterator
from dataclasses import dataclass
from math import nan
from typing import ClassVar, Generic, NamedTuple, TypeVar

from cvxpd.engine.metrics.base import Metric
from cvxpd.engine.settings import METRICS, Algorithm
from cvxpd.engine.traits import Rule, Traits
from cvxpd.engine.workspace import Workspace
from cvxpd.forms import Point

Settings = TypeVar("Settings", bound=Algorithm)

UNPROVED = "None for the version that runs here. The stopping test checks its answer."
NO_FACTORISATION = "The exact metric's factorisation would not fit in memory. Use primal_dual with metric='diagonal'."


class Step(NamedTuple):
    """One iteration. Its candidate is put together only if asked for, and only before the next one is drawn."""

    candidate: Callable[[], Point]
    stage: int = 0
    smoothing: float = nan
    rounds: int | None = None
    total_rounds: int | None = None
    #: Whether to test this iterate. None leaves that to the driver.
    due: bool | None = None
    #: Whether it ends a stage, so that a test now may save the set-up of the next.
    closing: bool = False
    #: To be told the primal and the dual error, as ratios to their tolerances, if this iterate is tested.
    feedback: Callable[[float, float], None] | None = None
    #: The name of the method that took this step, where an outer loop chooses among several.
    method: str | None = None
    #: The candidate for an observer, where `candidate` takes a prox: that would move the warm start of its root search.
    preview: Callable[[], Point] | None = None
    #: A compiled method's way to take several iterations in one call, in place of the next step. Its arguments are the
    #: most to take, and the number from which it must stop at the end of a stage. It returns the last one.
    run_on: "Callable[[int, int], Step] | None" = None
    #: How many were taken since the step before.
    iterations: int = 1


@dataclass(frozen=True)
class Method(ABC, Generic[Settings]):
    """A recurrence, with the user's settings and one of its metrics."""

    settings: Settings
    metric: str
    #: How the penalties of the exact metric adapt, if they do.
    rule: Rule = Rule.DIAGONAL

    #: The recurrence that runs, as `Report.method` gives it.
    name: ClassVar[str]
    #: What the recurrence is, and where it was published.
    citation: ClassVar[str]
    #: What is proved for it with `adaptive=False`. None if it has no such version.
    theorem: ClassVar[str | None] = None
    #: The class of its settings, whose name is the family that `algorithm=` selects and `Report.algorithm` gives.
    algorithm: ClassVar[type[Algorithm]]
    #: What it needs: one of these metrics, one of these values of `adaptive`, and one machine or a network.
    metrics: ClassVar[tuple[str, ...]]
    adaptive: ClassVar[tuple[bool, ...]] = (True,)
    networked: ClassVar[bool] = False
    form: ClassVar[str] = "linear"
    #: Whether it runs in the exact metric, with penalties that the `rule` updates.
    adapts_penalties: ClassVar[bool] = False

    @property
    def manner(self) -> str:
        """Follows the method's name in a sentence."""
        rule = "" if self.rule is Rule.DIAGONAL else f" with {self.rule.value}"
        return f"in the {self.metric} metric{rule}"

    def refusal(self, traits: Traits) -> str | None:
        """Why it cannot run this form, and what would."""
        return None

    def splits(self, traits: Traits) -> bool:
        """Whether the terms on the rows get variables of their own."""
        return True

    def leading(self, workspace: Workspace, start: Point) -> "Method":
        """The method that takes the first step. Only an outer loop names another than itself."""
        return self

    def guarantee(self, traits: Traits) -> str:
        """What is proved for this very run."""
        if self.theorem is not None and not self.settings.adaptive:
            return self.theorem
        if self.theorem is None:
            return UNPROVED
        return f"{UNPROVED} With cvxpd.{self.algorithm.__name__}(adaptive=False): {self.theorem}"

    @abstractmethod
    def steps(self, workspace: Workspace, start: Point) -> Iterator[Step]:
        """A generator, so that its set-up runs inside the driver, which then sees failures and interruptions."""


class SaddleMethod(Method[Settings]):
    """A method that needs only a Saddle, and so runs in any metric whose weights stay as they are."""

    metrics: ClassVar[tuple[str, ...]] = METRICS
    adaptive: ClassVar[tuple[bool, ...]] = True, False

    def refusal(self, traits: Traits) -> str | None:
        return NO_FACTORISATION if self.metric == "exact" and traits.factorisation is None else None

    def steps(self, workspace: Workspace, start: Point) -> Iterator[Step]:
        yield from self.iterate(workspace.fixed_metric(self.metric, self.settings.adaptive, self.degree), start)

    @property
    def degree(self) -> int | None:
        return getattr(self.settings, "degree", None)

    @abstractmethod
    def iterate(self, metric: Metric, start: Point) -> Iterator[Step]: ...
