"""Long loops that several threads share."""

import threading
import weakref
from unittest.mock import Mock

import numpy as np
import pytest

from cvxpd.functions.norms import Norm2
from cvxpd.functions.separable import Separable
from cvxpd.linalg.entrywise import along
from cvxpd.linalg.operators.compressed import CompressedMap, Pattern
from cvxpd.runtime import parallel


@pytest.mark.parametrize("threads", [1, 3, "none to be had"])
def test_long_loops_give_the_same_in_several_threads(threads, monkeypatch):
    monkeypatch.setattr(parallel, "threads_for_entries", lambda _: 1 if threads == 1 else 3)
    if threads == "none to be had":
        monkeypatch.setattr(threading.Thread, "start", Mock(side_effect=RuntimeError))
    rng, n = np.random.default_rng(0), 2 * parallel.LEAST_SHARE + 7
    u, v, cost = rng.standard_normal((3, n))
    box, step = Separable.zero(n).replace(cost=cost, lower=np.zeros(n), upper=rng.random(n)), np.full(n, 0.5)
    prox = np.clip(u + step * (v - cost), 0, box.upper)
    np.testing.assert_allclose(box.descent(step, -0.5)(u, v), prox, atol=1e-14)
    np.testing.assert_allclose(box.ascent(step)(v, u), (u - prox) / step + v, atol=1e-14)
    pairs = np.array([u, v])
    ascent = Norm2().ascent_with(np.full((2, n), 2.0), np.ones(n))
    np.testing.assert_allclose(ascent(-pairs, pairs), pairs / np.hypot(u, v).clip(1), atol=1e-15)


def test_a_limit_on_threads_is_kept(monkeypatch):
    monkeypatch.setenv("OMP_NUM_THREADS", "1")
    assert parallel.threads_for_entries(10**9) == 1


def left_by_ctrl_c(call, monkeypatch):
    """The work that the threads of an interrupted call still have in hand."""
    left = []

    def interrupted(work, *_):
        left.append(work)
        raise KeyboardInterrupt

    monkeypatch.setattr(parallel, "in_parts", interrupted)
    with pytest.raises(KeyboardInterrupt):
        call()
    return left.pop()


def test_a_thread_that_outlives_a_formula_keeps_its_arrays(monkeypatch):
    arrays = [np.ones(2 * parallel.LEAST_SHARE)]
    reference = weakref.ref(arrays[0])
    work = left_by_ctrl_c(lambda: along(arrays[0], arrays.pop(), 0.5), monkeypatch)
    assert reference() is not None
    del work
    assert reference() is None


def test_a_thread_that_outlives_a_product_leaves_its_vectors_alone(monkeypatch):
    n = 2 * parallel.LEAST_SHARE
    x = np.ones(n)
    by_columns = CompressedMap(Pattern(np.arange(n), np.arange(n + 1), (n, n)), x, by_rows=False)
    work = left_by_ctrl_c(lambda: by_columns.apply(x), monkeypatch)
    assert work(1, n) is None  # Otherwise it returns its share of the product.
