"""The matrix G that pulls the agents' copies together, in each metric. Its kernel is consensus."""

from collections.abc import Callable
from dataclasses import dataclass

from cvxpd.linalg.arrays import Array
from cvxpd.linalg.spectrum import Chebyshev
from cvxpd.network.links import Links


@dataclass(frozen=True)
class Gossip:
    apply: Callable[[Array], Array]
    #: The ends of the non-zero spectrum.
    least: float
    norm: float
    description: str

    @classmethod
    def plain(cls, links: Links, spectrum: tuple[float, float], squared: bool) -> "Gossip":
        """G = L, or the G = A'A of the homotopy paper, whose constraint matrix A is L itself."""
        low, high = spectrum
        if squared:
            return cls(lambda x: links.laplacian(links.disagreement(x)), low**2, high**2, "the squared Laplacian")
        return cls(links.disagreement, low, high, "the Laplacian")

    def accelerated(self, links: Links, degree: int | None) -> "Gossip":
        """The Chebyshev polynomial of this G. Only its first product meets what the agents have in common."""
        polynomial = Chebyshev.fitted(self.least, self.norm, degree)
        again = links.laplacian if self.apply == links.disagreement else self.apply
        return Gossip(
            lambda x: polynomial.solve(again, self.apply(x)),
            max(2 - polynomial.norm, self.least / self.norm),
            polynomial.norm,
            f"a polynomial of degree {polynomial.degree} in {self.description}",
        )

    @classmethod
    def exact(cls, links: Links) -> "Gossip":
        """The projector, by a sweep over a spanning tree."""
        return cls(lambda x: x - links.mean(x), 1.0, 1.0, "sweeps over a spanning tree")
