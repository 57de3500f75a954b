"""The one-pass formulas and comparisons give what NumPy gives."""

import numpy as np
import pytest

from cvxpd.linalg.entrywise import along, anchored, as_slice, inner_over, largest, minus_multiples, same
from cvxpd.runtime import parallel

a = np.arange(12.0)
A = np.random.default_rng(0).standard_normal((20, 6))
LAYOUTS = {
    "strided": np.arange(24.0)[::2],
    "single precision": a.astype(np.float32),
    "integers": -np.arange(12),
    "another byte order": a.astype(a.dtype.newbyteorder()),
    "unaligned": np.frombuffer(b"." + a.tobytes(), offset=1),
}


@pytest.mark.parametrize("size", [0, 7, 20_001])
def test_each_formula_is_right_in_any_number_of_threads(size, monkeypatch):
    monkeypatch.setattr(parallel, "threads_for_entries", lambda _: 3)
    u, v, w = np.random.default_rng(0).uniform(1, 2, (3, size))
    np.testing.assert_allclose(along(u, v, 0.3), 0.7 * u + 0.3 * v)
    np.testing.assert_allclose(anchored(u, v, w, 2.0, 0.25), 0.75 * (2 * v - u) + 0.25 * w)
    np.testing.assert_allclose(minus_multiples(u, 2.0, v, 3.0, w), u - 2 * v - 3 * w)
    assert inner_over(u, v, w) == pytest.approx(u @ (v / w))


@pytest.mark.parametrize("name", LAYOUTS)
def test_a_formula_takes_any_vector_of_numbers(name):
    np.testing.assert_array_equal(along(LAYOUTS[name], a, 0.5), (LAYOUTS[name] + a) / 2)
    assert largest(LAYOUTS[name]) == np.abs(LAYOUTS[name]).max()


def test_vectors_of_different_lengths_are_refused():
    with pytest.raises(ValueError, match="12 entries"):
        along(a, a[:5], 0.5)


def test_the_maximum_norm_takes_any_shape_and_keeps_a_nan():
    assert largest(A.T) == largest(A) == np.abs(A).max() and largest(np.array([3 + 4j])) == 5
    assert largest(a[:0]) == 0 and largest(np.float64(-2)) == 2 and np.isnan(largest(np.r_[1, np.nan, 2]))


def test_only_consecutive_positions_become_a_slice():
    assert as_slice(np.arange(3, 7, dtype=np.int32)) == slice(3, 7)
    for index in (np.array([3, 5, 4, 6]), np.array([3, 5]), np.zeros(0, int)):
        assert as_slice(index) is index


def test_arrays_are_the_same_if_their_shapes_and_values_are():
    long = np.arange(2000.0)
    assert same((long, None, "a", 1, A), (long.copy(), None, "a", 1, np.asfortranarray(A)))
    assert same(np.zeros(2), -np.zeros(2)) and same(np.arange(3), np.arange(3, dtype=np.int32))
    assert not same(long, np.r_[long[:-1], 0]) and not same(A, A.reshape(6, 20)) and not same((1,), (1, 2))
    assert not same(np.array([np.nan]), np.array([np.nan])) and not same(long > 5, long > 6)
