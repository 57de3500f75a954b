"""The gossip matrix G of each metric: L, L^2, a Chebyshev polynomial in either, or I - 11'/n.

Each is positive semidefinite, and G x = 0 exactly if all agents' vectors are equal. L is the graph's Laplacian.
"""

from collections.abc import Callable
from dataclasses import dataclass
from functools import partial
from math import ceil, sqrt

from cvxpd.linalg.arrays import Array
from cvxpd.linalg.spectrum import Chebyshev
from cvxpd.network.comm.channel import Channel
from cvxpd.network.comm.links import Product

#: Iterations grow about as sqrt(1 + (the condition number of G / TOLERATED)^2): below this, the agents' own problems
#: set the pace. A larger value saves rounds on easy problems and costs iterations on hard ones.
TOLERATED = 2.2


@dataclass(frozen=True)
class Gossip:
    times: Callable[[Array], Product]
    #: The least non-zero eigenvalue of G, and the largest.
    least: float
    norm: float
    description: str

    @classmethod
    def plain(cls, channel: Channel, squared: bool) -> "Gossip":
        """G = L, or the G = A'A of the homotopy paper, whose constraint matrix A is L itself."""
        low, high = channel.spectrum
        if squared:
            return cls(partial(_squared, channel), low**2, high**2, "the squared Laplacian")
        return cls(channel.disagreement, low, high, "the Laplacian")

    def accelerated(self, channel: Channel, degree: int | None) -> "Gossip":
        """The Chebyshev polynomial of this G. Its first product removes the mean, so only that is done by edges."""
        polynomial = Chebyshev.fitted(self.least, self.norm, degree)
        again = channel.laplacian if self.times == channel.disagreement else self.times
        return Gossip(
            partial(_polynomial, polynomial, self.times, again),
            max(2 - polynomial.norm, self.least / self.norm),
            polynomial.norm,
            f"a polynomial of degree {polynomial.degree} in {self.description}",
        )

    def cheapest_degree(self, rounds_per_step: float) -> int:
        """The degree K that minimises (rounds_per_step + K) times the iterations expected."""

        def cost(degree: int) -> float:
            norm = Chebyshev.fitted(self.least, self.norm, degree).norm
            return (rounds_per_step + degree) * sqrt(1 + (norm / max(2 - norm, 1e-12) / TOLERATED) ** 2)

        return min(range(1, 3 * ceil(sqrt(min(self.norm / self.least, 1e8)))), key=cost)

    @classmethod
    def exact(cls, channel: Channel) -> "Gossip":
        """G = I - 11'/n, by a sweep over a spanning tree."""
        return cls(partial(_less_mean, channel), 1.0, 1.0, "sweeps over a spanning tree")


def _squared(channel: Channel, x: Array) -> Product:
    return (yield from channel.laplacian((yield from channel.disagreement(x))))


def _polynomial(
    polynomial: Chebyshev, first: Callable[[Array], Product], again: Callable[[Array], Product], x: Array
) -> Product:
    """`Chebyshev.solve`, one round at a time."""
    image = yield from first(x)
    total = move = image / polynomial.centre
    for momentum, step in polynomial.steps:
        image = image - (yield from again(move))
        move = momentum * move + step * image
        total = total + move
    return total


def _less_mean(channel: Channel, x: Array) -> Product:
    sweep = channel.sweep(x)
    while channel.links.now < sweep.due:
        yield None
    return x - sweep.values[channel.group]
