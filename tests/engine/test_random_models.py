import pytest
from random_models import check, check_disguised

pytestmark = pytest.mark.filterwarnings("ignore")


@pytest.mark.parametrize("first", range(0, 120, 10))
def test_random_models_agree_with_clarabel(first):
    verdicts = {seed: check(seed) for seed in range(first, first + 10)}
    assert {seed: verdict for seed, verdict in verdicts.items() if verdict not in ("agrees", "no reference")} == {}
    assert list(verdicts.values()).count("agrees") >= 8


@pytest.mark.parametrize("first", range(0, 80, 20))
def test_disguised_random_models_agree_with_clarabel_on_the_plain_ones(first):
    """A giant part together with a dear one spans fourteen digits, and may be left open."""
    verdicts = {seed: check_disguised(seed) for seed in range(first, first + 20)}
    not_false = "agrees", "no reference", "unsolved"
    assert {seed: verdict for seed, verdict in verdicts.items() if verdict not in not_false} == {}
    assert list(verdicts.values()).count("agrees") >= 17


def test_a_projection_from_far_away_fakes_no_certificate():
    """This model is unbounded, and its iterates reach 1e16 beside a non-linear constraint."""
    assert check(2147) == "agrees"
