"""Hand-written solvers for single models, each run with the loosest tolerance that matches our accuracy."""

import warnings
from collections.abc import Callable, Iterator
from functools import partial
from time import perf_counter

import cvxpy as cp
import numpy as np
from skimage.restoration import denoise_tv_chambolle
from sklearn.covariance import graphical_lasso
from sklearn.linear_model import Lasso

import cvxpd
from benchmarks import structured

#: The relative error in the objective that both sides must reach.
ACCURACY = 1e-5
#: The two take so many turns, and each is given its least time.
TURNS = 5
Specialist = Callable[[float], np.ndarray]


def _data(problem: cp.Problem) -> list[np.ndarray]:
    """The model's constants, largest first."""
    return sorted((constant.value for constant in problem.constants()), key=np.size, reverse=True)


def _lasso() -> tuple[Callable[[], cp.Problem], Specialist]:
    A, b, *_ = _data(structured.build("lasso"))
    alpha = 0.05 * np.abs(A.T @ b).max() / b.size
    return lambda: structured.build("lasso"), lambda tol: Lasso(alpha, fit_intercept=False, tol=tol).fit(A, b).coef_


def _graphical_lasso() -> tuple[Callable[[], cp.Problem], Specialist]:
    """scikit-learn leaves the diagonal unpenalised. Adding the penalty to the covariance's diagonal makes up for it."""
    covariance = _data(structured.build("graphical_lasso"))[0]
    shifted = covariance + 0.1 * np.eye(len(covariance))

    def solve(tol: float) -> np.ndarray:
        precision = graphical_lasso(shifted, 0.1, tol=100 * tol, enet_tol=tol)[1]
        return (precision + precision.T) / 2

    return lambda: structured.build("graphical_lasso"), solve


def _denoising() -> tuple[Callable[[], cp.Problem], Specialist]:
    """scikit-image also counts the differences along the last row and column, so the model here does too."""
    noisy = _data(structured.build("image_denoising"))[0]

    def build() -> cp.Problem:
        U = cp.Variable(noisy.shape)
        variation = cp.tv(U) + cp.tv(U[-1]) + cp.tv(U[:, -1])
        return cp.Problem(cp.Minimize(cp.sum_squares(U - noisy) / 2 + 0.08 * variation))

    return build, lambda tol: denoise_tv_chambolle(noisy, 0.08, eps=tol, max_num_iter=100_000)


def _seconds(run: Callable[..., object], *arguments: object) -> float:
    started = perf_counter()
    run(*arguments)
    return perf_counter() - started


def rows() -> Iterator[tuple[str, str, float, float]]:
    """For each model: its name, the specialist's, our seconds and theirs."""
    warnings.simplefilter("ignore")
    for name, rival, prepare in (
        ("lasso", "scikit-learn", _lasso),
        ("graphical_lasso", "scikit-learn", _graphical_lasso),
        ("image_denoising", "scikit-image", _denoising),
    ):
        build, specialist = prepare()
        problem = build()
        best = problem.solve(solver=cvxpd.PDHOMOTOPY, eps=1e-6)
        for tol in 10.0 ** -np.arange(1, 11, 0.5):
            problem.variables()[0].value = specialist(tol)
            if abs(problem.objective.value - best) <= ACCURACY * abs(best):
                break
        else:
            raise RuntimeError(f"{rival} does not reach the accuracy on {name}")
        turns = [
            (_seconds(partial(build().solve, solver=cvxpd.PDHOMOTOPY)), _seconds(specialist, tol)) for _ in range(TURNS)
        ]
        yield name, rival, *np.min(turns, axis=0)
