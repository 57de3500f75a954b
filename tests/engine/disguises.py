"""Extremes of scale that real data have, put into a random model in ways that leave its answer as it is."""

import cvxpy as cp
import numpy as np


class Disguise:
    """Two kinds, drawn by the seed. Those that would change another status go only into models with a solution."""

    def __init__(self, seed, status):
        self.rng = np.random.default_rng([seed, 4])
        kinds = ["giant part", "dear part"] + ["no limit"] * (status != cp.UNBOUNDED)
        kinds += ["rounding errors", "forbidden variable", "useless variable"] * (status == cp.OPTIMAL)
        self.kinds = set(self.rng.choice(kinds, 2))
        #: What the disguise adds to the optimal value.
        self.value = 0.0
        #: Each new variable that loosens inequalities, the size of its coefficients, and its price.
        self._extras = []
        if "forbidden variable" in self.kinds:
            self._extras.append((cp.Variable(nonneg=True), 1.0, self._power(7, 20)))
        if "useless variable" in self.kinds:
            self._extras.append((cp.Variable(nonneg=True), self._power(-100, -10), 1.0))

    def _power(self, low, high):
        return 10 ** self.rng.uniform(low, high)

    def matrix(self, matrix):
        if "rounding errors" not in self.kinds:
            return matrix
        return np.where(matrix == 0, self._power(-30, -13) * self.rng.standard_normal(matrix.shape), matrix)

    def loosened(self, side):
        """For a constraint side <= 0."""
        return side - sum(size * self.rng.uniform(0.5, 1, side.shape) * extra for extra, size, _ in self._extras)

    def additions(self, x):
        """A cost and constraints, for a model whose variables are the vector x."""
        cost, constraints = sum(price * extra for extra, _, price in self._extras), []
        if "no limit" in self.kinds:
            limit, mixed = self._power(9, 19), self.rng.standard_normal((2, x.size)) @ x
            constraints.append(
                [
                    cp.sum(x) <= limit,
                    cp.abs(x) <= limit,
                    cp.norm(mixed) <= limit,
                    cp.sum_squares(x) <= limit,
                    cp.SOC(limit + x[0], mixed),
                    cp.bmat([[mixed[0], x[0]], [x[0], mixed[1]]]) << limit * np.eye(2),
                ][self.rng.integers(6)]
            )
        for kind, sign in (("giant part", 1), ("dear part", -1)):
            if kind in self.kinds:
                size, other = self._power(5, 8) ** sign, cp.Variable(4)
                cost, self.value = cost + cp.norm(other) / size, self.value + 1
                constraints.append(cp.sum(other) >= 2 * size)
        return cost, constraints
