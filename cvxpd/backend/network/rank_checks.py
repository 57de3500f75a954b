"""Checks that all ranks of an MPI job passed the same shared variables, couplings and options.

A difference raises ValueError, which the transport passes on to any rank that has not seen it.
"""

from collections.abc import Hashable, Sequence
from hashlib import sha256
from typing import Any

import cvxpy as cp
import numpy as np

from cvxpd.backend.network.total import Resource, deferred_on
from cvxpd.linalg.arrays import Array, as_array
from cvxpd.network.comm.transport import Transport

#: The relative difference that rounding may make between two ranks' evaluations of one coupling.
ROUNDING = 1e-13

Shape = tuple[int, ...]


def mismatch(first: int, second: int, what: str) -> ValueError:
    return ValueError(f"Ranks {first} and {second} differ in the {what}. All ranks must pass the same.")


def require_equal(of_ranks: Sequence[dict[str, Any]]) -> None:
    """Each rank's dict maps a description to a value."""
    for rank, values in enumerate(of_ranks[1:], start=1):
        for what, expected in of_ranks[0].items():
            if values.get(what) != expected:
                raise mismatch(0, rank, what)


def signature(shared: cp.Variable) -> dict[str, Hashable]:
    """All that gives the variable its layout and its meaning, however it was spelled, and short enough to send."""
    flags = {f"attribute {name}": bool(value) for name, value in shared.attributes.items() if name != "bounds"}
    pattern = None if shared.sparse_idx is None else digest(np.array(shared.sparse_idx))
    sides = (bound.value if isinstance(bound, cp.Expression) else bound for bound in shared.bounds or (-np.inf, np.inf))
    bounds = tuple(digest(np.broadcast_to(as_array(side), shared.shape)) for side in sides)
    return {"shape": shared.shape, **flags, "sparsity pattern": pattern, "bounds": bounds}


def digest(values: Array) -> bytes:
    return sha256((np.asarray(values, float) + 0.0).tobytes()).digest()  # The sum turns -0.0 into 0.0.


def agree_on_resource(transport: Transport, resource: Resource) -> Shape:
    """The shape of the constraint E(t) = c + sum_k L_k t_k, once c and each L_k are known to be the same on all ranks.

    The maps L_k are compared on a random vector, as in Freivalds' check of a matrix product.
    """
    if transport.size == 1:
        return resource.constraint.shape
    relation = f"limit or the relation of {resource.name}"
    outline = {relation: resource.equation, f"number of totals in {resource.name}": len(resource.totals)}
    require_equal(transport.everyone(outline))
    probes = [_agree_on_total(transport, resource, number) for number in range(len(resource.totals))]

    constants = transport.everyone(resource.constant())
    shape = _common_shape([constant.shape for constant in constants], resource.name)
    for rank, (has_parts, constant) in enumerate(zip(transport.everyone(any(resource.parts())), constants)):
        if has_parts and constant.shape != shape:
            raise _shape_mismatch(resource.name, shape, constant.shape, rank)
        if not _close(constant, constants[0]):
            raise mismatch(0, rank, relation)

    for number, (reference, probe) in enumerate(probes):
        images = transport.everyone(_images(resource, number, probe))
        for rank, (of_ones, of_probe) in enumerate(images):
            expected_of_ones, expected_of_probe = images[reference]
            if not (_close(of_ones, expected_of_ones) and (of_probe is None or _close(of_probe, expected_of_probe))):
                raise _different_map(reference, rank, resource)
    return shape


def _agree_on_total(transport: Transport, resource: Resource, number: int) -> tuple[int, Array]:
    """A rank that knows the shape of this total, and a random array of that shape, both alike on all ranks.

    An empty total is a scalar, and takes the others' shape if its rank's L_k then equals theirs, as for `sum(total)`.
    If not, the expression has the scalar's size built in, as `mean(total)` has, and is compared as it stands.
    """
    total = resource.totals[number]
    shapes, is_complex, has_parts = zip(
        *transport.everyone((total.shape, total.is_complex(), bool(total.parts_by_node)))
    )
    shape = _common_shape(shapes, f"a total in {resource.name}")
    reference = max(range(transport.size), key=lambda rank: (shapes[rank] == shape, has_parts[rank]))
    real, imaginary = np.random.default_rng(0).uniform(1, 2, (2, *shape))
    probe = np.asarray(real + 1j * imaginary if any(is_complex) else real)
    expected = transport.everyone(resource.image(number, probe) if transport.rank == reference else None)[reference]
    if not total.parts_by_node:
        try:
            fits = _close(resource.image(number, probe), expected)
        except (ValueError, IndexError):  # A reshape, an index or a product cannot take the other shape.
            fits = False
        if fits:
            resource.shapes[number] = shape
        elif shape and deferred_on(total):
            raise _different_map(reference, transport.rank, resource)
    return reference, probe


def _images(resource: Resource, number: int, probe: Array) -> tuple[Array, Array | None]:
    """L_k applied to ones, and to the probe unless this rank's total is a scalar that stands for equal entries."""
    shape = resource.shapes[number]
    return resource.image(number, np.ones(shape)), resource.image(number, probe) if shape == probe.shape else None


def _common_shape(shapes: Sequence[Shape], name: str) -> Shape:
    """The one shape that is not that of a scalar, if there is any."""
    common = next((shape for shape in shapes if shape), ())
    for rank, shape in enumerate(shapes):
        if shape and shape != common:
            raise _shape_mismatch(name, common, shape, rank)
    return common


def _different_map(first: int, second: int, resource: Resource) -> ValueError:
    return mismatch(first, second, f"coefficients of {resource.name}, or in the entries that it picks")


def _shape_mismatch(name: str, common: Shape, shape: Shape, rank: int) -> ValueError:
    return ValueError(f"Ranks differ in the shape of {name}: {common}, but {shape} on rank {rank}.")


def _close(one: Array, other: Array) -> bool:
    comparable = one.shape == other.shape or () in (one.shape, other.shape)
    return comparable and np.allclose(one, other, rtol=ROUNDING, atol=0)
