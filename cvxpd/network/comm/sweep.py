"""Sums and maxima over groups of agents, which go up a spanning tree and down again at one level a round.

In a tree of height h, an agent at depth d sends to its parent in round h - d, and to its children in round h + d.
So after 2h rounds all have the root's result, to the last bit, and all know beforehand which round that will be.
"""

from collections.abc import Generator, Iterator, Sequence
from typing import Any, Generic, NamedTuple, TypeVar

import numpy as np

from cvxpd.linalg.arrays import Array, join
from cvxpd.network.graph import Graph

Answer = TypeVar("Answer")


class Tree(NamedTuple):
    """A rank's place in a tree of ranks. The root's parent is -1."""

    parent: int
    children: tuple[int, ...]
    depth: int


class Forest(NamedTuple):
    """The spanning trees of some groups. All keep to the timetable of the tallest."""

    #: Entry r is the number of edges that a sweep has crossed after r rounds, in the whole network.
    crossings: list[int]
    #: This rank's trees, each with the rows of the groups that it serves. In one process there are none.
    trees: list[tuple[Tree, list[int]]]

    @classmethod
    def of(cls, graphs: Sequence[Graph], trees: list[tuple[Tree, list[int]]]) -> "Forest":
        at_depth = np.bincount(join([graph.depths for graph in graphs], int))[1:]
        return cls(np.cumsum([0, *at_depth[::-1], *at_depth]).tolist(), trees)

    @property
    def rounds(self) -> int:
        """Those of one sweep: twice the height."""
        return len(self.crossings) - 1


class Sweep:
    def __init__(self, forest: Forest, values: Array, summed: int) -> None:
        """`values` has this rank's part for each of its groups. The first columns are `summed`, and the rest maximised.

        From the round `due` on, it holds the results.
        """
        self.forest, self.values, self.summed = forest, values, summed
        self.due = 0

    def hops(self) -> Iterator[tuple[int, "Hop"]]:
        """What this rank sends and receives, each with its round counted from the start."""
        height = self.forest.rounds // 2
        for (parent, children, depth), rows in self.forest.trees:
            for child in children:
                yield height - depth - 1, Hop(self, rows, child, sends=False, upwards=True)
            if parent >= 0:
                yield height - depth, Hop(self, rows, parent, sends=True, upwards=True)
                yield height + depth - 1, Hop(self, rows, parent, sends=False, upwards=False)
            for child in children:
                yield height + depth, Hop(self, rows, child, sends=True, upwards=False)

    def numbers_sent(self, now: int) -> int:
        """By all agents, up to this round."""
        return self.values.shape[1] * self.forest.crossings[self.forest.rounds - (self.due - now)]


class Hop(NamedTuple):
    """Some rows of a sweep, on their way between this rank and another."""

    sweep: Sweep
    rows: list[int]
    peer: int
    sends: bool
    upwards: bool

    def take(self, received: Array) -> None:
        values, summed = self.sweep.values, self.sweep.summed
        if self.upwards:
            values[self.rows, :summed] += received[:, :summed]
            values[self.rows, summed:] = np.maximum(values[self.rows, summed:], received[:, summed:])
        else:
            values[self.rows] = received


#: A computation that needs sweeps. It yields each one that it has started, and is resumed once that has arrived.
Inquiry = Generator[Sweep, None, Answer]


class Background(Generic[Answer]):
    """An inquiry that goes on while the agents iterate. All ranks get its answer in the same round."""

    answer: Answer

    def __init__(self, inquiry: Inquiry[Answer]) -> None:
        self._inquiry = inquiry
        #: The sweep that it needs next, or None once it has its answer.
        self.needs: Sweep | None = None
        self._resume()

    def is_done(self, now: int) -> bool:
        """Takes it as far as the sweeps that have arrived by this round allow."""
        while self.needs and self.needs.due <= now:
            self._resume()
        return self.needs is None

    def _resume(self) -> None:
        try:
            self.needs = next(self._inquiry)
        except StopIteration as finished:
            self.needs, self.answer = None, finished.value


def arrival(sweeps: Sequence[Sweep]) -> Inquiry[list[Any]]:
    """The results of sweeps that travel side by side."""
    yield max(sweeps, key=lambda sweep: sweep.due)
    return [sweep.values for sweep in sweeps]
