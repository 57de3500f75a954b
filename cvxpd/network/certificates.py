"""Proofs that the agents cannot agree, or can descend together without end. The ranks add up their margins."""

from dataclasses import replace

import numpy as np

from cvxpd.engine.certificates import REACH, descent, separation
from cvxpd.engine.driver import End
from cvxpd.forms import Point
from cvxpd.linalg.arrays import Array, largest
from cvxpd.network.form import NetworkForm


def refute(network: NetworkForm, candidate: Point, earlier: Point) -> tuple[End, Point] | None:
    """A proof needs the drift of x to be the same for all agents, and those of nu to add up to zero.

    Making them so takes a sweep, which is spent only on drifts that convince as they are.
    """
    m, copies = network.local.m, network.copies
    ray, pushes = candidate.x - earlier.x, [candidate.y - earlier.y, candidate.y]
    if not _verdict(network, ray, pushes, [np.zeros(1)] * 2, candidate):
        return None
    drifts = np.hstack([ray[copies], *(push[m:].reshape(copies.shape) for push in pushes)])
    ray[copies], *imbalances = np.split(network.links.mean(drifts), 3)
    return _verdict(network, ray, pushes, imbalances, candidate)


def _verdict(
    network: NetworkForm, ray: Array, pushes: list[Array], imbalances: list[Array], near: Point
) -> tuple[End, Point] | None:
    sizes = [largest(push * network.units.z) for push in pushes]
    *sizes, length = network.links.reduce(maxima=[*sizes, largest(ray / network.units.x)])
    for push, imbalance, size in zip(pushes, imbalances, sizes):
        if 0 < size < np.inf and (certificate := _infeasibility(network, push / size, imbalance / size, near)):
            return End.INFEASIBLE, certificate
    return (End.DESCENT, near) if 0 < length < np.inf and _descends(network, ray / length, near) else None


def _infeasibility(network: NetworkForm, push: Array, imbalance: Array, near: Point) -> Point | None:
    """Multipliers that add up to zero do not see the value that the copies are pinned at, so it may as well be zero."""
    units, origin, (local, _, nu) = network.units, np.zeros(1), network.parts(near)
    own, shared = push[: local.y.size], push[local.y.size :].reshape(nu.shape)
    direction = np.concatenate([own, (shared - imbalance).ravel()])
    normal, margin, doubt = separation(network.pinned(origin), units, direction, network.point(local, origin, nu))
    rounding = 1e-15 * np.vdot(np.abs(shared), np.maximum(np.abs(near.x), units.primal * units.x)[network.copies])
    margin, doubt = network.links.reduce([margin, doubt + REACH * rounding])
    return replace(normal, g=normal.g / margin, y=normal.y / margin) if margin > doubt else None


def _descends(network: NetworkForm, direction: Array, near: Point) -> bool:
    """An agent may have to bend the direction to stay in its domain, and that casts doubt on their agreement."""
    local, _, nu = network.parts(near)
    units = network.local_units
    ray, fall, doubt = descent(network.local, units, direction, local)
    price = np.maximum(np.abs(nu), units.dual / units.x[network.copies])
    fall, doubt = network.links.reduce([fall, doubt + REACH * np.vdot(np.abs(ray - direction)[network.copies], price)])
    return fall > doubt
