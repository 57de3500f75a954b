"""Telling ten handwritten digits apart by logistic regression, with a group penalty that switches whole pixels off.

The digits of Alpaydin and Kaynak (1998), from the UCI repository, come with scikit-learn.
"""

from collections.abc import Sequence

import cvxpy as cp
import numpy as np
from frame import run
from matplotlib.axes import Axes
from sklearn.datasets import load_digits
from sklearn.model_selection import train_test_split

import cvxpd


def main(small: bool, axes: Sequence[Axes]) -> None:
    images, digits = load_digits(return_X_y=True)
    split = train_test_split(images / 16, digits, train_size=300 if small else 1200, random_state=0)
    known_images, new_images, known_digits, new_digits = split

    weights, offsets = cp.Variable((64, 10)), cp.Variable((1, 10))
    scores = known_images @ weights + offsets
    loss = cp.sum(cp.log_sum_exp(scores, axis=1)) - cp.sum(cp.multiply(np.eye(10)[known_digits], scores))
    problem = cp.Problem(cp.Minimize(loss / len(known_digits) + 0.01 * cp.sum(cp.norm(weights, axis=1))))
    problem.solve(solver=cvxpd.PDHOMOTOPY, history=True)

    accuracy = np.mean((new_images @ weights.value + offsets.value).argmax(axis=1) == new_digits)
    strengths = np.linalg.norm(weights.value, axis=1).reshape(8, 8)
    print(f"{accuracy:.1%} of unseen digits are right, using {np.count_nonzero(strengths)} of 64 pixels")

    left, right = axes
    left.figure.colorbar(left.imshow(np.ma.masked_equal(strengths, 0)), label="norm of the pixel's weights")
    left.set(title="White pixels are not used", xticks=[], yticks=[])
    cvxpd.plot(problem.solver_stats.extra_stats, ax=right).set_title("Convergence")


if __name__ == "__main__":
    run(main, __doc__)
