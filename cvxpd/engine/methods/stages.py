"""Restarts: a recurrence runs in stages of growing length, and its primal weight is rebalanced between them."""

from abc import abstractmethod
from collections.abc import Iterator
from itertools import islice
from math import nan
from typing import ClassVar, NamedTuple

from cvxpd.engine.methods.base import SaddleMethod, Settings, Step
from cvxpd.engine.metrics.base import Metric
from cvxpd.forms import Point
from cvxpd.linalg.arrays import Array


def stage_lengths(shortest: int, growth: int) -> Iterator[int]:
    """Each stage lasts 1 / `growth` of all the iterations before it, and at least `shortest`."""
    done = 0
    while True:
        length = max(shortest, done // growth)
        yield length
        done += length


class Stage(NamedTuple):
    #: After each iteration, the primal and the dual vector from which the next stage would start.
    states: Iterator[tuple[Array, Array]]
    smoothing: float = nan


class RestartedMethod(SaddleMethod[Settings]):
    """Runs as published, or adaptively in stages.

    The primal weight w multiplies the proximal term |x - x_t|^2 / 2, so that the primal step is about 1 / w and the
    dual step about w / |G|. After each stage it moves towards the ratio of dual to primal movement.
    """

    #: The arguments of `stage_lengths`. Short stages adapt sooner, on noisier evidence.
    shortest_stage: ClassVar[int]
    growth: ClassVar[int]
    #: The metric is fitted to the iterate again after each of this many first stages.
    refits: ClassVar[int] = 0

    def iterate(self, metric: Metric, start: Point) -> Iterator[Step]:
        return self._restarted(metric, start) if self.settings.adaptive else self.published(metric, start)

    def _restarted(self, metric: Metric, start: Point) -> Iterator[Step]:
        x, dual = metric.scale(start)
        weight = self.given_weight or metric.norm**0.5
        for number, length in enumerate(stage_lengths(self.shortest, self.growth)):
            states, smoothing = self.stage(metric, x, dual, weight, length)
            step = Step(metric.point, number, smoothing)
            for new_x, new_dual in islice(states, length):  # noqa: B007
                yield step
            weight = metric.rebalanced(weight, new_x - x, new_dual - dual)
            if number < self.refits:
                metric.refit()
            x, dual = new_x, new_dual

    @property
    def shortest(self) -> int:
        """The length of the first stage."""
        return getattr(self.settings, "stage_length", None) or self.shortest_stage

    @property
    @abstractmethod
    def given_weight(self) -> float | None:
        """The first primal weight, if the settings imply one."""

    @abstractmethod
    def stage(self, metric: Metric, x: Array, dual: Array, weight: float, length: int) -> Stage:
        """The recurrence, started afresh at (x, dual) with this primal weight, for a stage of this length."""

    @abstractmethod
    def published(self, metric: Metric, start: Point) -> Iterator[Step]:
        """The iterates of the paper's algorithm."""
