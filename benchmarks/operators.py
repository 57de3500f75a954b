"""Imaging models with matrix-free operators, against PyProximal's primal-dual method with tuned steps.

`python -m benchmarks operators` prints the tables, and `python -m benchmarks.operators` tunes the steps anew.
"""

import warnings
from collections.abc import Callable, Iterator
from concurrent.futures import ProcessPoolExecutor
from contextlib import suppress
from dataclasses import dataclass
from functools import cache
from multiprocessing import get_context
from pathlib import Path
from time import process_time
from typing import Any

import cvxpy as cp
import numpy as np
import scipy.sparse as sp
from scipy import fft
from scipy.sparse.linalg import LinearOperator, aslinearoperator, eigsh
from skimage.data import shepp_logan_phantom
from skimage.transform import resize
from threadpoolctl import threadpool_limits

import cvxpd

#: Relative errors in the objective. None stands for the error that a solve at default settings ends with.
ACCURACIES = 1e-5, None
#: For each model and accuracy, PyProximal's best sqrt(tau / mu), and the best weight of the gradient's rows.
STEPS = {
    "fourier": [(1.5, 4.5), (1.5, 15.0)],
    "tomography": [(0.002, 0.35), (0.002, 0.8)],
}
MOST_ITERATIONS = 2000


@dataclass(frozen=True, eq=False)
class Scan:
    """Minimise |Ax - b|^2 / 2 + penalty * TV(x), over square images with pixels between 0 and 1."""

    A: LinearOperator
    b: np.ndarray
    penalty: float
    side: int

    def problem(self) -> cp.Problem:
        """PyLops also counts the differences along the last row and column, so this does too."""
        image = cp.Variable((self.side, self.side), bounds=[0, 1])
        misfit = cp.sum_squares(cvxpd.operator(self.A) @ cp.vec(image, order="C") - self.b) / 2
        return cp.Problem(cp.Minimize(misfit + self.penalty * (cp.tv(image) + cp.tv(image[-1]) + cp.tv(image[:, -1]))))

    def objective(self, x: np.ndarray) -> float:
        image = x.reshape(self.side, self.side)
        down, right = np.diff(image, axis=0, append=image[-1:]), np.diff(image, axis=1, append=image[:, -1:])
        return np.linalg.norm(self.A @ x - self.b) ** 2 / 2 + self.penalty * np.hypot(down, right).sum()


def fourier(seed: int, side: int = 256) -> Scan:
    """A quarter of the Fourier coefficients, drawn more densely at low frequencies."""
    rng, frequencies = np.random.default_rng(seed), fft.fftfreq(side)
    odds = 1 / (0.02 + np.hypot(*np.meshgrid(frequencies, frequencies)).ravel()) ** 2
    kept = np.sort(rng.choice(side**2, side**2 // 4, replace=False, p=odds / odds.sum()))

    def forward(x: np.ndarray) -> np.ndarray:
        return fft.fft2(x.reshape(side, side), norm="ortho").ravel()[kept]

    def adjoint(y: np.ndarray) -> np.ndarray:
        spectrum = np.zeros(side**2, complex)
        spectrum[kept] = y
        return fft.ifft2(spectrum.reshape(side, side), norm="ortho").ravel()

    A, noise = (
        LinearOperator((kept.size, side**2), forward, adjoint, dtype=complex),
        rng.normal(0, 0.01, (2, kept.size)),
    )
    return Scan(A, A @ resize(shepp_logan_phantom(), (side, side)).ravel() + noise[0] + 1j * noise[1], 0.005, side)


def tomography(seed: int, side: int = 128, views: int = 45) -> Scan:
    """Parallel beams, with each pixel shared between its two nearest detectors. Solvers see only the products."""
    angles, bins = np.linspace(0, np.pi, views, endpoint=False)[:, None], int(1.5 * side)
    i, j = np.indices((side, side)).reshape(2, -1) - (side - 1) / 2
    place = np.cos(angles) * i + np.sin(angles) * j + (bins - 1) / 2 + bins * np.arange(views)[:, None]
    left, share, pixels = np.floor(place).astype(int).ravel(), (place % 1).ravel(), np.tile(np.arange(side**2), views)
    entries = np.r_[1 - share, share], (np.r_[left, left + 1], np.r_[pixels, pixels])
    A = aslinearoperator(sp.csr_array(entries, shape=(views * bins, side**2)))
    noise = np.random.default_rng(seed).normal(0, 0.3, A.shape[0])
    return Scan(A, A @ resize(shepp_logan_phantom(), (side, side)).ravel() + noise, 1.0, side)


def basis_pursuit(seed: int, n: int = 262_144) -> tuple[cp.Problem, np.ndarray]:
    """An eighth of the DCT of a signal with n / 64 spikes, and that signal."""
    rng, signal = np.random.default_rng(seed), np.zeros(n)
    kept = np.sort(rng.choice(n, n // 8, replace=False))
    signal[rng.choice(n, n // 64, replace=False)] = rng.standard_normal(n // 64)

    def adjoint(y: np.ndarray) -> np.ndarray:
        spectrum = np.zeros(n)
        spectrum[kept] = y
        return fft.idct(spectrum, norm="ortho")

    A, x = LinearOperator((kept.size, n), lambda x: fft.dct(x, norm="ortho")[kept], adjoint), cp.Variable(n)
    return cp.Problem(cp.Minimize(cp.norm1(x)), [cvxpd.operator(A) @ x == A @ signal]), signal


def _norm(A: Any) -> float:
    gram = LinearOperator((A.shape[1],) * 2, lambda x: A.rmatvec(A.matvec(x)).real, dtype=float)
    return eigsh(gram, 1, tol=1e-2, v0=np.random.default_rng(0).uniform(size=A.shape[1]))[0][0] ** 0.5


@cache
def _peer(scan: Scan, weight: float) -> Callable[..., np.ndarray]:
    """PyProximal on K = [A / |A|; weight * gradient], with the longest safe steps. Finding the norms is not timed."""
    import pylops
    import pyproximal
    from pyproximal.optimization.primaldual import PrimalDual

    n, norm, kind = scan.side**2, _norm(scan.A), scan.b.dtype
    b = scan.b.view(float) / norm
    data = pylops.FunctionOperator(
        lambda x: scan.A.matvec(x).view(float) / norm, lambda y: scan.A.rmatvec(y.view(kind) / norm).real, b.size, n
    )
    K = pylops.VStack([data, weight * pylops.Gradient((scan.side, scan.side), kind="forward")])
    terms = [pyproximal.L2(b=b, sigma=norm**2), pyproximal.L21(2, scan.penalty / weight)]
    box, g, step = pyproximal.Box(0, 1), pyproximal.VStack(terms, nn=[b.size, 2 * n]), 0.99 / _norm(K)
    return lambda ratio, **options: PrimalDual(box, g, K, np.zeros(n), step * ratio, step / ratio, **options)


def _peer_run(scan: Scan, steps: tuple[float, float], target: float, most: int) -> tuple[int, float]:
    """The iterations that bring the objective down to the target, to the next ten, and the least objective seen."""
    done, least = 0, np.inf

    def watch(x: np.ndarray) -> None:
        nonlocal done, least
        done += 1
        if done % 10 == 0 and (least := min(least, scan.objective(x))) <= target:
            raise StopIteration

    with suppress(StopIteration):
        _peer(scan, steps[1])(steps[0], niter=most, callback=watch)
    return done, least


def _solved(scan: Scan, **options: Any) -> tuple[float, int, float]:
    """The seconds, the iterations and the objective."""
    problem = scan.problem()
    with warnings.catch_warnings(action="ignore"):
        seconds = _seconds(problem.solve, solver=cvxpd.PDHOMOTOPY, **options)
    return seconds, problem.solver_stats.num_iters, scan.objective(problem.variables()[0].value.ravel())


def _seconds(run: Callable[..., object], *arguments: Any, **options: Any) -> float:
    with threadpool_limits(1):
        started = process_time()
        run(*arguments, **options)
        return process_time() - started


def _targets(scan: Scan) -> tuple[float, list[float]]:
    """The least objective that a long run finds, and the objective that each accuracy asks for."""
    least = _solved(scan, eps=1e-9, max_iter=3000)[2]
    return least, [_solved(scan)[2] if error is None else least * (1 + error) for error in ACCURACIES]


def race(seed: int) -> Iterator[list[str]]:
    """For a given accuracy, both sides are stopped at the first iteration that reaches it."""
    for build in (fourier, tomography):
        least, targets = _targets(scan := build(seed))
        for error, target, steps in zip(ACCURACIES, targets, STEPS[build.__name__]):
            stop = {"callback": lambda progress, target=target: bool(progress.objective <= target)}
            options = {} if error is None else {"max_iter": _solved(scan, **stop)[1]}
            count, reached = _peer_run(scan, steps, target, MOST_ITERATIONS)
            peer, runs = _peer(scan, steps[1]), []
            for _ in range(3 if error else 1):
                runs.append((*_solved(scan, **options)[:2], _seconds(peer, steps[0], niter=count)))
            (ours, iterations, theirs), over = np.min(runs, axis=0), "" if reached <= target else "over "
            accuracy = f"{target / least - 1:.0e}" + ", the default stop" * (error is None)
            times = f"{ours:.2g} ({iterations:.0f})", f"{over}{theirs:.2g} ({count})"
            yield [f"`{build.__name__}`", accuracy, *times, f"{over}{theirs / ours:.2g}"]


def _alone(name: str, seed: int) -> list[str]:
    if name == "basis_pursuit":
        problem, truth = basis_pursuit(seed)
    else:
        scan = {"fourier": fourier, "tomography": tomography}[name](seed)
        problem, truth = scan.problem(), resize(shepp_logan_phantom(), (scan.side, scan.side))
    seconds = _seconds(problem.solve, solver=cvxpd.PDHOMOTOPY)
    megabytes = int(Path("/proc/self/status").read_text().split("VmHWM:")[1].split()[0]) / 1024
    error = np.linalg.norm(problem.variables()[0].value - truth) / np.linalg.norm(truth)
    figures = f"{seconds:.2g}", str(problem.solver_stats.num_iters), f"{megabytes:.0f}", f"{error:.1g}"
    return [f"`{name}`", f"{truth.size:,}", problem.status, *figures]


def first_solves(seed: int) -> Iterator[list[str]]:
    """Each in a process of its own, for its peak memory."""
    for name in ("fourier", "tomography", "basis_pursuit"):
        with ProcessPoolExecutor(1, get_context("spawn")) as pool:
            yield pool.submit(_alone, name, seed).result()


def tuned(scan: Scan, steps: tuple[float, float], target: float) -> tuple[tuple[float, float], tuple[int, float]]:
    """A pattern search from these steps, until no neighbour at a factor of 1.5 is done sooner or gets further."""
    best, tried, centre = _peer_run(scan, steps, target, MOST_ITERATIONS), {steps}, None
    while centre != steps:
        centre = steps
        for i, j in (-1, 0), (0, 1), (1, 1), (1, 0), (0, -1), (-1, -1):
            if (trial := (float(f"{centre[0] * 1.5**i:.2g}"), float(f"{centre[1] * 1.5**j:.2g}"))) not in tried:
                tried.add(trial)
                if (outcome := _peer_run(scan, trial, target, best[0])) < best:
                    steps, best = trial, outcome
                    break
    return steps, best


if __name__ == "__main__":
    for build in (fourier, tomography):
        scan = build(0)
        for target, start in zip(_targets(scan)[1], STEPS[build.__name__]):
            print(build.__name__, *tuned(scan, start, target), flush=True)
