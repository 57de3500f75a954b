"""Removing noise from a photograph by total variation.

The photograph is by Lav Varshney (CC0), and comes with scikit-image.
"""

from collections.abc import Sequence

import cvxpy as cp
import numpy as np
from frame import run
from matplotlib.axes import Axes
from skimage.data import camera
from skimage.metrics import peak_signal_noise_ratio
from skimage.transform import resize

import cvxpd


def main(small: bool, axes: Sequence[Axes]) -> None:
    original = resize(camera(), (48, 48) if small else (256, 256))
    noisy = original + 0.1 * np.random.default_rng(0).standard_normal(original.shape)

    image = cp.Variable(original.shape, bounds=[0, 1])
    problem = cp.Problem(cp.Minimize(cp.sum_squares(image - noisy) / 2 + 0.07 * cp.tv(image)))
    problem.solve(solver=cvxpd.PDHOMOTOPY, eps=1e-3)  # More digits would not show.

    pictures = {"Original": original}
    for name, picture in (("Noisy", noisy), ("Denoised", image.value)):
        title = f"{name}: {peak_signal_noise_ratio(original, picture, data_range=1):.1f} dB"
        pictures[title] = picture
        print(title)
    for panel, (title, picture) in zip(axes, pictures.items()):
        panel.imshow(picture, cmap="gray", vmin=0, vmax=1)
        panel.set(title=title, xticks=[], yticks=[])


if __name__ == "__main__":
    run(main, __doc__, panels=3)
