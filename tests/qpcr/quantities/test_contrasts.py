import numpy as np
import pytest
from scipy import stats

from clsebayes.qpcr.quantities.contrasts import Mixture


def mixture(weight, value, variance, freedom=1e9):
    rows = np.array([[value], np.ones((1, len(weight))), [np.subtract(variance, 1)]], dtype=float)
    return Mixture(np.array(weight), *rows, np.array([freedom]))


def test_one_part_gives_the_t_interval():
    expected = stats.t.interval(0.9, 4)
    np.testing.assert_allclose(mixture([1], [0], [1], 4).intervals(0.9)[:, 0], [0, *expected])


HEAVY = np.geomspace(1, 1e-3, 20)


@pytest.mark.parametrize(
    "terms",
    [
        [mixture([0.7, 0.3], [0, -4], [1, 2]), mixture([0.5, 0.5], [0, 2], [1, 1.5])],
        [mixture(HEAVY / HEAVY.sum(), np.zeros(20), 1 / HEAVY)] * 5,
    ],
    ids=["two laws", "many heavy tails"],
)
def test_the_ends_are_quantiles_of_a_difference_of_mixtures(terms):
    rng, draws = np.random.default_rng(1), 20_000

    def sample(term):
        part = rng.choice(len(term.weight), draws, p=term.weight)
        return rng.normal(term.value[0, part], np.sqrt(1 + term.known[0, part]))

    total, values = terms[0], sample(terms[0])
    for term in terms[1:]:
        total, values = total.plus(term, -0.5), values - 0.5 * sample(term)
    below = (values < total.intervals(0.95)[1:]).mean(axis=1)
    np.testing.assert_allclose(below, [0.025, 0.975], atol=4 * np.sqrt(0.025 * 0.975 / draws))


def test_an_interval_holds_its_estimate():
    far = mixture([0.1, 0.9], [0, 10], [1, 1]).intervals(0.5)[:, 0]
    np.testing.assert_allclose(far, [0, 0, stats.norm.ppf(0.65 / 0.9, 10)], atol=1e-3)
