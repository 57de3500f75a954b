"""Whole random models against differences, with `backward` as the adjoint of `derivative`."""

from collections import Counter

from random_derivatives import outcome


def test_each_derivative_is_right_or_comes_with_a_true_warning():
    outcomes = {seed: outcome(seed) for seed in range(80)}
    counts = Counter(outcomes.values())
    assert set(counts) <= {"right", "not solved", "The solution is not unique", "The active constraints are"}, outcomes
    assert counts["right"] >= 60
    assert not [seed for seed, found in outcomes.items() if seed % 3 and "unique" in found]
