"""Tune a ridge penalty for each feature of a regression, by gradient descent on the error on held-back patients.

The features are the ten measurements of the diabetes study, and their squares and products.
"""

from collections.abc import Sequence

import cvxpy as cp
import numpy as np
from frame import run
from matplotlib.axes import Axes
from sklearn.datasets import load_diabetes
from sklearn.preprocessing import PolynomialFeatures, scale

import cvxpd


def main(small: bool, axes: Sequence[Axes]) -> None:
    measurements, response = load_diabetes(return_X_y=True)
    features, response = scale(PolynomialFeatures(include_bias=False).fit_transform(measurements)), scale(response)
    parts = np.split(np.random.default_rng(0).permutation(response.size), [130, 310])
    (train, seen), *held_back = ((features[part], response[part]) for part in parts)

    weights, log_penalties = cp.Variable(features.shape[1]), cp.Parameter(features.shape[1])
    misfit = cp.sum(cp.huber(train @ weights - seen))
    problem = cp.Problem(cp.Minimize(misfit + cp.exp(log_penalties) @ cp.square(weights)))

    log_penalties.value, errors = np.zeros(log_penalties.size), []
    for _ in range(25 if small else 60):
        problem.solve(solver=cvxpd.PDHOMOTOPY, requires_grad=True)
        validation, test = (rows @ weights.value - truth for rows, truth in held_back)
        errors.append([np.mean(validation**2), np.mean(test**2)])
        weights.gradient = 2 * held_back[0][0].T @ validation / validation.size
        problem.backward()
        # Most of each step is common to all the penalties, so that they do not overfit the validation set.
        step = log_penalties.gradient.sum() + log_penalties.gradient
        log_penalties.value = log_penalties.value - 4 * step
    print(f"test error {errors[0][1]:.3f} at first, and {errors[-1][1]:.3f} after tuning")

    left, right = axes
    left.plot(errors, label=["validation", "test"])
    left.set(title="Each step is a solve and its backward", xlabel="step", ylabel="mean squared error")
    colours = np.where(np.arange(weights.size) < measurements.shape[1], "C2", "grey")
    right.bar(np.arange(weights.size), np.exp(log_penalties.value), color=colours)
    right.set(title="The penalties that were learnt", xlabel="measurements (green), squares and products")
    left.legend()


if __name__ == "__main__":
    run(main, __doc__)
