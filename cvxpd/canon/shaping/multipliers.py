"""From a point of the linear form back to multipliers for the table's rows."""

import numpy as np

from cvxpd.canon.shaping.assembly import Assembly
from cvxpd.canon.shaping.sites import SublevelSet
from cvxpd.canon.shaping.terms import Inequalities, NormCones, Term, Terms
from cvxpd.forms import Point
from cvxpd.functions.block import Block
from cvxpd.functions.norms import NormInBall
from cvxpd.functions.separable import Separable
from cvxpd.linalg.arrays import Array

#: The relative distance from the edge of a domain at which a slope is taken, if it is infinite on the edge.
INSIDE = 1e-12


def row_multipliers(assembly: Assembly, point: Point, weights: Array, certificate: bool) -> Array:
    """A multiplier for each row, from the normal cone's part of the point's subgradient.

    A `certificate` is a normal to the domain already, with no gradient of the objective in it.
    """
    function, terms, placement = assembly.form.joint, assembly.terms, assembly.placement
    u, normal = point.u, point.subgradient
    if not certificate:
        normal = normal - function.plain_gradient(u)
    multipliers = np.zeros(terms.offsets.size)
    for term, site, _ in placement.placed:
        if site is not None and term.function.is_set:
            rows, values = _set_multipliers(terms, term, function.blocks[site.number], normal, certificate)
            multipliers[rows] = values
    for site in placement.on_x + placement.on_z:
        if isinstance(site, SublevelSet):
            block = function.blocks[site.number]
            step = 1 / block.read(weights)
            v = block.read(u) + step * block.read(normal)
            multipliers[site.sources] = block.function.multipliers(v, step)  # type: ignore[attr-defined]
    if not certificate:
        normal = normal_to_bounds(assembly.form.f, assembly.boxes.boxed, u, normal)
    assembly.boxes.add_multipliers(u, normal, multipliers)
    return multipliers


def _set_multipliers(terms: Terms, term: Term, block: Block, normal: Array, certificate: bool) -> tuple[Array, Array]:
    """The table's rows behind a cone or a ball, and their multipliers."""
    of_block = block.read(normal) if block.scale is None else block.read(normal) / block.scale
    if not isinstance(term, Inequalities):  # The user wrote the cone.
        return term.rows, -of_block
    if isinstance(term, NormCones):
        return term.source, -of_block[0] * term.rate(terms)
    length = np.sqrt((of_block * of_block).sum(axis=0))
    if isinstance(block.function, NormInBall):
        length = block.function.radius * (length if certificate else np.maximum(length - block.weight, 0))
    return term.source, length * term.rate(terms)


def normal_to_bounds(f: Separable, boxed: Array, u: Array, normal: Array) -> Array:
    """The part of a subgradient that the functions on bounded variables do not account for."""
    rest = normal
    for block in f.blocks:
        if block.function.elementwise and np.count_nonzero(boxed[block.where]):
            subgradient, (left, right) = block.read(normal), block.slopes(u)
            if np.count_nonzero(steep := np.isinf(left) & (left == right)):
                # No multiplier is exact for a variable that is held where its slope is infinite, as at entr(0).
                # The slope just inside the domain gives one that leaves next to no gap.
                inside = u.copy()
                block.write(inside, block.read(u) - np.sign(left) * INSIDE * (np.abs(block.read(u)) + INSIDE**0.5))
                left, right = (np.where(steep, *pair) for pair in zip(block.slopes(inside), (left, right)))
            # Where a bound and the edge of the domain coincide, the bound gets the multiplier.
            least, most = np.where(np.isinf(left), right, left), np.where(np.isinf(right), left, right)
            excess = subgradient - np.minimum(np.maximum(subgradient, least), most)
            rest = normal.copy() if rest is normal else rest
            block.write(rest, np.where(np.isfinite(excess), excess, 0.0))
    return rest
