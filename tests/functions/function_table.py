"""Every function, with its CVXPY twin and its optimality condition."""

from collections.abc import Callable
from dataclasses import dataclass

import cvxpy as cp
import numpy as np

from cvxpd.functions.base import Function
from cvxpd.functions.cones import ExponentialCone, PowerCone, PSDCone, SecondOrderCone
from cvxpd.functions.entropy import LogSumExp, NegEntropy, NegLog, RelativeEntropy
from cvxpd.functions.losses import Abs, AbsPower, Exp, Huber, Linear, Logistic, Pos, Power, Square, SquaredPos
from cvxpd.functions.norms import Ball, Max, Norm2, NormInBall, NormInf, NormP
from cvxpd.functions.spectral import NegLogDet, NuclearNorm
from cvxpd.functions.variation import TotalVariation
from cvxpd.linalg.packing import unpack

RADIUS = np.array([0.1, 0.5, 1.0, 2.0, 5.0, 50.0])
PENALTIES = np.array([0.3, 2.0, 0.0, 1.0, 0.1, 5.0, 0.7, 0.7, 0.2, 3.0, 0.5])
ALPHA_2 = np.array([[0.5, 0.1, 0.9, 0.3, 0.01, 0.6], [0.5, 0.9, 0.1, 0.7, 0.99, 0.4]])
ALPHA_4 = np.array([np.roll([1, 1, 2, 4], group) for group in range(6)]).T / 8


def lengths(z):
    return np.linalg.norm(z, axis=0)


def on_the_graph(f, z, g, slack):
    """For an elementwise function: g is a slope of f at a point within `slack` of z."""
    margin = 1e-11 * np.abs(g)
    return (f.slopes(z - slack)[0] <= g + margin) & (g - margin <= f.slopes(z + slack)[1])


def is_gradient(f, z, g, slack):
    return np.abs(f.gradient(z) - g) <= slack


def supports(dual_excess):
    """For a positively homogeneous function: g lies in the dual set and attains f(z)."""
    return lambda f, z, g, slack: (dual_excess(g) <= slack) & (np.abs((g * z).sum(0) - f.value(z)) <= slack)


def complementary(in_cone, in_dual):
    """For a cone: z lies in it, -g lies in its dual, and they are orthogonal."""
    return lambda f, z, g, slack: in_cone(z, slack) & in_dual(-g, slack) & (np.abs((g * z).sum(0)) <= slack)


def radial(radius, slope):
    """For slope |z| on a ball: g points along z, and has length `slope` unless z is at the centre or the edge."""

    def holds(f, z, g, slack):
        r, length_of_g = lengths(z), lengths(g)
        aligned = lengths(g * r - z * length_of_g) <= slack
        return (
            aligned
            & (r <= radius + slack)
            & (r * (slope - length_of_g) <= slack)
            & ((radius - r) * (length_of_g - slope) <= slack)
        )

    return holds


def in_second_order(z, slack):
    return lengths(z[1:]) <= z[0] + slack


def in_semidefinite(z, slack):
    return np.linalg.eigvalsh(unpack(z))[:, 0] >= -slack


def in_exponential(v, slack):
    x, y, z = v[0] - slack, v[1] + slack, v[2] + slack
    return (y > 0) & (z > 0) & (x <= y * np.log(z / y) + slack)


def in_dual_exponential(v, slack):
    return in_exponential(np.array([-v[1], -v[0], np.e * v[2]]), slack)


def power_conditions(alpha):
    def within(scale):
        return lambda v, slack: (((v[:-1] + slack) / scale) ** alpha).prod(0) >= np.abs(v[-1]) - slack

    return complementary(within(1.0), within(alpha))


def inverts(f, z, g, slack):
    return np.abs(unpack(z) @ unpack(g) + np.eye(f.side)).max() <= slack


def off_simplex(g):
    return np.maximum(np.abs(g.sum(0) - 1), -g.min(0))


def off_edges(g):
    return (np.abs(g.cumsum()) - np.append(PENALTIES, 0.0)).max()


def off_entropy_dual(g):
    return np.exp(g[0] - 1) + g[1]


def nuclear(rows, cols):
    def spectral_excess(g):
        return np.linalg.norm(g.T.reshape(-1, rows, cols), 2, axis=(1, 2)) - 1

    def twin(z):
        return sum(cp.normNuc(cp.reshape(column, (rows, cols), order="C")) for column in z.T)

    return Case(NuclearNorm(rows, cols), twin, supports(spectral_excess), (rows * cols, 2))


def matrices(z):
    """The symmetric matrices in a CVXPY expression of packed ones."""
    basis = unpack(np.eye(z.shape[0]))
    return [cp.reshape(column @ basis.reshape(len(basis), -1), basis.shape[1:], order="C") for column in z.T]


def indicator(*constraints):
    return 0, list(constraints)


def below_geometric_means(z):
    """The cones of ALPHA_4 as second-order cones, which Clarabel solves more accurately than its own power cone."""
    return indicator(
        *(cp.abs(group[-1]) <= cp.geo_mean(group[:-1], list(alpha)) for group, alpha in zip(z.T, ALPHA_4.T))
    )


@dataclass
class Case:
    function: Function
    #: Maps a variable to the function's values, or to its values and constraints.
    twin: Callable
    #: Whether g is a subgradient at z, up to a slack.
    optimal: Callable = on_the_graph
    shape: tuple[int, int] = (1, 12)

    def __str__(self):
        return f"{self.function.name} {getattr(self.function, 'p', self.shape)}"

    def draw(self, seed, spread=1.0):
        """An argument, and steps as varied as the function accepts."""
        rng = np.random.default_rng(seed)
        return 2 * rng.standard_normal(self.shape), 1 / self.function.tie(np.exp(spread * rng.normal(size=self.shape)))

    def model(self, z):
        twin = self.twin(z)
        values, constraints = twin if isinstance(twin, tuple) else (twin, [])
        return cp.sum(values), constraints


def power(p):
    return Case(Power(p), lambda z: ((-1 if 0 < p < 1 else 1) * cp.power(z, p), [z >= 0]))


EXTREME_POWERS = [power(p) for p in (-20, -0.01, 0.01, 0.9, 0.99, 1.01, 20)]

CASES = [
    Case(Linear(), lambda z: z),
    Case(Square(), cp.square),
    Case(Abs(), cp.abs),
    Case(Pos(), cp.pos),
    Case(Huber(), cp.huber),
    Case(SquaredPos(), lambda z: cp.square(cp.pos(z))),
    Case(Logistic(), cp.logistic),
    Case(Exp(), cp.exp),
    *(power(p) for p in (-3, -1, -0.25, 0.1, 0.5, 1.1, 1.5, 2, 3)),
    Case(AbsPower(1.5), lambda z: cp.abs(z) ** 1.5),
    Case(AbsPower(4), lambda z: z**4),
    Case(NegLog(), lambda z: -cp.log(z)),
    Case(NegEntropy(), lambda z: -cp.entr(z)),
    Case(RelativeEntropy(), lambda z: cp.rel_entr(z[0], z[1]), supports(off_entropy_dual), (2, 12)),
    Case(LogSumExp(), lambda z: cp.log_sum_exp(z, axis=0), is_gradient, (5, 4)),
    Case(Norm2(), lambda z: cp.norm(z, axis=0), radial(1e3, 1.0), (2, 12)),
    Case(Ball(), lambda z: indicator(cp.norm(z, axis=0) <= 1), radial(1.0, 0.0), (2, 12)),
    Case(NormInBall(RADIUS), lambda z: (cp.norm(z, axis=0), [cp.norm(z, axis=0) <= RADIUS]), radial(RADIUS, 1), (3, 6)),
    *(
        Case(
            NormP(p),
            lambda z, p=p: cp.hstack([cp.pnorm(column, p) for column in z.T]),
            supports(lambda g, p=p: np.linalg.norm(g, p / (p - 1), axis=0) - 1),
            (5, 6),
        )
        for p in (1.5, 3.0)
    ),
    Case(NormInf(), lambda z: cp.max(cp.abs(z), axis=0), supports(lambda g: np.abs(g).sum(0) - 1), (5, 6)),
    Case(Max(), lambda z: cp.max(z, axis=0), supports(off_simplex), (5, 6)),
    Case(TotalVariation(PENALTIES), lambda z: PENALTIES @ cp.abs(cp.diff(z)), supports(off_edges), (12, 1)),
    *(nuclear(rows, cols) for rows, cols in ((3, 5), (4, 2))),
    *(
        Case(
            PSDCone(4),
            lambda z: indicator(*(m >> 0 for m in matrices(z))),
            complementary(*[in_semidefinite] * 2),
            shape,
        )
        for shape in ((10, 1), (10, 3))
    ),
    Case(NegLogDet(3), lambda z: -sum(map(cp.log_det, matrices(z))), inverts, (6, 2)),
    Case(SecondOrderCone(), lambda z: indicator(cp.SOC(z[0], z[1:])), complementary(*[in_second_order] * 2), (3, 12)),
    Case(
        ExponentialCone(),
        lambda z: indicator(cp.ExpCone(*z)),
        complementary(in_exponential, in_dual_exponential),
        (3, 24),
    ),
    Case(PowerCone(ALPHA_2), lambda z: indicator(cp.PowCone3D(*z, ALPHA_2[0])), power_conditions(ALPHA_2), (3, 6)),
    Case(PowerCone(ALPHA_4), below_geometric_means, power_conditions(ALPHA_4), (5, 6)),
]
