"""A minimum-variance portfolio, kept from overfitting a short history by limits on its norms.

The returns are simulated from a factor model, so that the true risk is known.
"""

from collections.abc import Sequence

import cvxpy as cp
import numpy as np
from frame import run
from matplotlib.axes import Axes

import cvxpd


def main(small: bool, axes: Sequence[Axes]) -> None:
    rng, assets = np.random.default_rng(0), 40 if small else 300
    exposures = rng.normal([12, 0, 0], 4, (assets, 3))
    truth = exposures @ exposures.T + np.diag(rng.uniform(15, 35, assets) ** 2)
    estimate = np.cov(rng.multivariate_normal(np.zeros(assets), truth, assets * 6 // 5, method="cholesky").T)

    holdings, leverage = cp.Variable(assets), cp.Parameter(nonneg=True)
    limits = [cp.sum(holdings) == 1, cp.norm1(holdings) <= leverage, cp.sum_squares(holdings) <= 100 / assets]
    problem = cp.Problem(cp.Minimize(cp.quad_form(holdings, cp.psd_wrap(estimate))), limits)

    leverages, portfolios = np.geomspace(1.05, 7, 6 if small else 14), []
    for leverage.value in leverages:
        problem.solve(solver=cvxpd.PDHOMOTOPY)
        portfolios.append(holdings.value)
    estimated, actual = (np.sqrt([w @ matrix @ w for w in portfolios]) for matrix in (estimate, truth))
    best = actual.argmin()
    print(f"true risk {actual[best]:.2f}% at leverage {leverages[best]:.1f}, and {actual[-1]:.2f}% at the loosest")

    left, right = axes
    left.plot(leverages, np.transpose([estimated, actual]), "o-", markersize=3, label=["estimated", "true"])
    left.set(title="Looser limits only look safer", xlabel="limit on norm1(holdings)", ylabel="risk (%)")
    for k, colour in ((-1, "grey"), (best, "C2")):
        right.plot(100 * np.sort(portfolios[k]), color=colour, label=f"limit {leverages[k]:.1f}")
    right.set(title="A tight limit leaves many assets out", xlabel="assets, sorted", ylabel="holding (%)")
    for panel in axes:
        panel.legend()


if __name__ == "__main__":
    run(main, __doc__)
