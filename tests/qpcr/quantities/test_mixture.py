import numpy as np
from scipy import stats

from clsebayes.qpcr.quantities.mixture import ONE_LAW, Mixture


def test_one_law_gives_the_t_interval():
    expected = stats.t.interval(0.9, 4, scale=0.3)
    np.testing.assert_allclose(ONE_LAW.ends(0.09, 4, 0.9), [0, *expected])


def test_the_ends_are_quantiles_of_a_difference_of_mixtures():
    first = Mixture(np.array([0.7, 0.3]), np.array([0, -4.0]), np.array([0, 1.0]))
    second = Mixture(np.array([0.5, 0.5]), np.array([0, 2.0]), np.array([0, 0.5]))
    rng, draws = np.random.default_rng(1), 100_000

    def sample(laws):
        law = rng.choice(2, draws, p=laws.weight)
        return rng.normal(laws.shift[law], np.sqrt(1 + laws.extra[law]))

    ends = first.plus(second, -0.5).ends(1.25, 1e9, 0.95)[1:]
    below = ((sample(first) - 0.5 * sample(second))[:, None] < ends).mean(axis=0)
    np.testing.assert_allclose(below, [0.025, 0.975], atol=4 * np.sqrt(0.025 * 0.975 / draws))


def test_an_interval_holds_its_estimate():
    far = Mixture(np.array([0.1, 0.9]), np.array([0, 10.0]), np.zeros(2))
    np.testing.assert_allclose(
        far.ends(1.0, 1e9, 0.5), [0, 0, stats.norm.ppf(0.65 / 0.9, 10)], atol=1e-3
    )
