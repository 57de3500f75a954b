"""Removing noise from a photograph by total variation.

The photograph is by Lav Varshney (CC0), and comes with scikit-image.
"""

from collections.abc import Sequence

import cvxpy as cp
import numpy as np
from frame import run, show_pictures
from matplotlib.axes import Axes
from skimage.data import camera
from skimage.transform import resize

import cvxpd


def main(small: bool, axes: Sequence[Axes]) -> None:
    original = resize(camera(), (48, 48) if small else (256, 256))
    noisy = original + 0.1 * np.random.default_rng(0).standard_normal(original.shape)

    image = cp.Variable(original.shape, bounds=[0, 1])
    problem = cp.Problem(cp.Minimize(cp.sum_squares(image - noisy) / 2 + 0.07 * cp.tv(image)))
    problem.solve(solver=cvxpd.PDHOMOTOPY, eps=1e-3)  # More digits would not show.

    show_pictures(axes, {"Original": original}, {"Noisy": noisy, "Denoised": image.value}, original)


if __name__ == "__main__":
    run(main, __doc__, panels=3)
