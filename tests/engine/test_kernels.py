"""Machine code gives what its source gives, and takes no array that it would misread."""

import threading
from unittest.mock import Mock

import cvxpy as cp
import numpy as np
import pytest

from benchmarks import field
from cvxpd.engine.metrics.penalty.update import _squared_sizes
from cvxpd.engine.termination.residuals import _largest_ratio
from cvxpd.functions.norms import Norm2
from cvxpd.kernels.__main__ import every_kernel
from cvxpd.kernels.kernel import Entrywise
from cvxpd.kernels.types import Marks
from cvxpd.runtime import parallel

FORMULAS = {kernel.name: kernel for kernel in every_kernel() if isinstance(kernel, Entrywise)}
SPECIAL = [0.0, 1.0, -1.0, 1e-200, 1e200, np.inf, -np.inf, np.nan]


def argument(kind, rng, special):
    if kind == Marks:
        return rng.random(67) < 0.5
    if kind is float or (float in getattr(kind, "__args__", ()) and rng.random() < 0.5):
        return rng.uniform(0.1, 3)
    values = rng.lognormal(size=67) * rng.choice([1, 1, -1], 67)
    return np.where(rng.random(67) < 0.1 * special, rng.choice(SPECIAL, 67), values)


@pytest.mark.parametrize("special", [False, True])
@pytest.mark.parametrize("name", FORMULAS)
def test_a_compiled_formula_agrees_with_numpy(name, special):
    kernel, rng = FORMULAS[name], np.random.default_rng(0)
    assert kernel.ready()
    for _ in range(5):
        arguments = [argument(kind, rng, special) for kind in kernel.parameters.values()]
        with np.errstate(all="ignore"):
            expected = kernel.function(*arguments)
        with pytest.MonkeyPatch.context() as patch:
            patch.setattr(kernel, "function", None)  # So it cannot fall back on NumPy.
            found = kernel.caller()(*arguments)
        for result, other in [(found, expected)] if kernel.single else zip(found, expected, strict=True):
            np.testing.assert_allclose(result, other, rtol=1e-7, atol=1e-9)


@pytest.mark.parametrize("name", field.BUILDERS)
def test_a_new_installation_gives_the_same_answer(name, request):
    def solved():
        problem = field.build(name, 0, 0.2)
        problem.solve(solver="PDHOMOTOPY", **field.KEYWORDS.get(name, {}))
        assert problem.status == cp.OPTIMAL
        return problem.value

    compiled = solved()
    request.getfixturevalue("uncompiled")
    assert solved() == pytest.approx(compiled, rel=1e-4, abs=1e-6)


@pytest.mark.parametrize("threads", [1, 3, "none to be had"])
def test_long_kernels_give_the_same_in_several_threads(threads, monkeypatch):
    monkeypatch.setattr(parallel, "threads_for_entries", lambda _: 1 if threads == 1 else 3)
    if threads == "none to be had":
        monkeypatch.setattr(threading.Thread, "start", Mock(side_effect=RuntimeError))
    rng, n = np.random.default_rng(0), 2 * parallel.LEAST_SHARE + 7
    u, v = rng.standard_normal((2, n))
    assert _largest_ratio(u, v) == np.abs(u / v).max()
    assert _squared_sizes(u, v, np.ones(n)) == pytest.approx([u @ u, v @ v])
    pairs = np.array([u, v])
    ascent = Norm2().ascent_with(np.full((2, n), 2.0), np.ones(n))
    np.testing.assert_allclose(ascent(-pairs, pairs), pairs / np.hypot(u, v).clip(1), atol=1e-15)


def test_a_limit_on_threads_is_kept(monkeypatch):
    monkeypatch.setenv("OMP_NUM_THREADS", "1")
    assert parallel.threads_for_entries(10**9) == 1
