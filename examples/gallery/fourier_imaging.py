"""Recovering an image from a quarter of its Fourier coefficients, as in MRI, with an FFT and no matrix.

The image is the Shepp-Logan phantom, and comes with scikit-image.
"""

from collections.abc import Sequence

import cvxpy as cp
import numpy as np
from frame import run, show_pictures
from matplotlib.axes import Axes
from scipy import fft
from scipy.sparse.linalg import LinearOperator
from skimage.data import shepp_logan_phantom
from skimage.transform import resize

import cvxpd


def main(small: bool, axes: Sequence[Axes]) -> None:
    side, rng = 48 if small else 256, np.random.default_rng(0)
    original = resize(shepp_logan_phantom(), (side, side))
    odds = (0.05 + np.hypot(*np.meshgrid(fft.fftfreq(side), fft.fftfreq(side)))) ** -2  # Low frequencies are likelier.
    sampled = np.zeros((side, side), bool)
    sampled.flat[rng.choice(side**2, side**2 // 4, replace=False, p=odds.ravel() / odds.sum())] = True

    def forward(x: np.ndarray) -> np.ndarray:
        return fft.fft2(x.reshape(side, side), norm="ortho")[sampled]

    def adjoint(y: np.ndarray) -> np.ndarray:
        spectrum = np.zeros((side, side), complex)
        spectrum[sampled] = y
        return fft.ifft2(spectrum, norm="ortho").ravel()

    scanner = LinearOperator((sampled.sum(), side**2), forward, adjoint, dtype=complex)
    data = forward(original) + [0.01, 0.01j] @ rng.standard_normal((2, sampled.sum()))

    image = cp.Variable((side, side), bounds=[0, 1])
    misfit = cvxpd.operator(scanner) @ cp.vec(image, order="C") - data
    problem = cp.Problem(cp.Minimize(cp.sum_squares(misfit) / 2 + 0.005 * cp.tv(image)))
    problem.solve(solver=cvxpd.PDHOMOTOPY, eps=1e-3)  # More digits would not show.

    recovered = {"Zero-filled": adjoint(data).real.reshape(side, side), "Total variation": image.value}
    show_pictures(axes, {"Sampled frequencies": fft.fftshift(sampled)}, recovered, original)


if __name__ == "__main__":
    run(main, __doc__, panels=3)
