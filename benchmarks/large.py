"""Three models far beyond the suite's sizes. `scale` multiplies the amount of data."""

import cvxpy as cp
import numpy as np

from benchmarks import structured


def lasso(seed: int, scale: float) -> cp.Problem:
    """2,000 by 20,000."""
    rng, rows, columns = np.random.default_rng(seed), round(2000 * scale**0.5), round(20_000 * scale**0.5)
    A = structured._features(rng, rows, columns)
    b = A @ structured._sparse_vector(rng, columns, 0.01) + rng.standard_normal(rows)
    x = cp.Variable(columns)
    return cp.Problem(cp.Minimize(cp.sum_squares(A @ x - b) / 2 + 0.05 * np.abs(A.T @ b).max() * cp.norm1(x)))


def image_denoising(seed: int, scale: float) -> cp.Problem:
    """1,024 by 1,024 pixels."""
    return structured.build("image_denoising", seed, 4 * scale**0.5)


def network_utility(seed: int, scale: float) -> cp.Problem:
    """A million flows on 200,000 links."""
    return structured.build("network_utility", seed, 100 * scale)


BUILDERS = {builder.__name__: builder for builder in (lasso, image_denoising, network_utility)}


def build(name: str, seed: int = 0, scale: float = 1.0) -> cp.Problem:
    return BUILDERS[name](seed, scale)
