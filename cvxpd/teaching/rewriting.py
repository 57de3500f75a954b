"""What the rewritings of a form (`forms/rewrite/`) make of each of its blocks."""

from collections.abc import Iterator
from dataclasses import replace

import numpy as np

from cvxpd.engine.traits import Traits
from cvxpd.forms.rewrite.chordal import ChordalDecomposition
from cvxpd.forms.rewrite.epigraph import EpigraphForm, liftable
from cvxpd.forms.rewrite.primal_cones import PrimalCones
from cvxpd.functions.block import Block
from cvxpd.functions.sublevel import Sublevel
from cvxpd.linalg.arrays import Array

SUMMARIES = {
    EpigraphForm: "norms, maxima and non-linear constraints are lifted to their epigraphs",
    ChordalDecomposition: "a sparse semidefinite matrix is split into the cliques of a chordal extension",
    PrimalCones: "a matrix cone moves from the rows to its variables",
}


class Rewritten:
    """The form that the compiler made, beside the one at the end of its rewritings. Blocks are over u = (x, z)."""

    def __init__(self, traits: Traits) -> None:
        self.original, self.final = traits.form, traits.conic.form
        self._kinds = [type(rewriting) for rewriting, _ in traits.rewritings]

    def summary(self) -> Iterator[str]:
        yield from (text for kind, text in SUMMARIES.items() if kind in self._kinds)
        yield f"that gives {self.final.n:,} entries in x and {self.final.m:,} rows"

    def lifts(self, block: Block) -> bool:
        return EpigraphForm in self._kinds and liftable(block)

    def in_cliques(self, block: Block) -> Array:
        """Marks the groups of a block on the rows that are decomposed."""
        form, on_rows = self.original, block.moved(-self.original.n)

        def decomposes(part: Block) -> bool:
            return ChordalDecomposition.of(replace(form, h=form.h.with_blocks((part,)))) is not None

        if ChordalDecomposition not in self._kinds or not decomposes(on_rows):
            return np.zeros(block.weight.size, bool)
        return np.array([decomposes(on_rows.only(np.array([group]))) for group in range(block.weight.size)])

    def on_variables(self, block: Block) -> bool:
        """Whether a block on the rows is moved to the variables."""
        on_x = self.original.on_variables(block.moved(-self.original.n)) if PrimalCones in self._kinds else None
        if on_x is None:
            return False
        new = ~self.original.f.covered()[on_x.index].any()
        return bool(new) and any((host.matching_groups(on_x, self.final.n) >= 0).all() for host in self.final.f.blocks)

    @property
    def bounds_moved_to_rows(self) -> Array:
        """The entries of x that lose their bounds."""
        return np.flatnonzero(self.original.f.boxed & ~self.final.f.boxed[: self.original.n])


def is_polyhedral(block: Block) -> bool:
    """Whether its epigraph needs no cone."""
    members = block.function.members if isinstance(block.function, Sublevel) else [block]
    return all(member.function.polyhedral for member in members)
