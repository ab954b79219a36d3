import math

import numpy as np
import pytest
from scipy import special, stats

from clsebayes.graph.derive import derivatives
from clsebayes.graph.nodes import leaf
from clsebayes.graph.operations import sum_over
from clsebayes.graph.program import Program
from clsebayes.models.distributions import densities
from clsebayes.models.distributions.convolution import log_mass, nodes_for

COUNTS = np.arange(60.0)


@pytest.mark.parametrize("mean", [0.0, 1e-8, 0.4, 7.0, 3e4])
def test_small_counts_match_scipy(mean):
    assert densities.poisson(COUNTS, mean) == pytest.approx(stats.poisson.logpmf(COUNTS, mean))
    for size in (1e-9, 0.3, 1.0, 250.0):
        expected = stats.nbinom.logpmf(COUNTS, size, size / (size + mean))
        found = densities.negative_binomial(COUNTS, mean, size)
        # SciPy forms 1 - p by subtraction, which costs it digits at a mean of 1e-8.
        assert found == pytest.approx(expected, rel=1e-6, abs=1e-12)


@pytest.mark.parametrize("trials", [0.0, 1.0, 40.0])
@pytest.mark.parametrize("prob", [0.0, 0.03, 0.7, 1.0])
def test_binomial_matches_scipy(trials, prob):
    expected = stats.binom.logpmf(COUNTS, trials, prob)
    assert densities.binomial(COUNTS, trials, prob) == pytest.approx(expected, abs=1e-12)


def test_counts_of_a_billion_keep_their_digits():
    counts = 1e9 + np.array([-2e5, -3e4, 0, 1, 5e4])
    binomial = np.log(stats.binom.pmf(counts, 4e9, 0.25))
    assert densities.binomial(counts, 4e9, 0.25) == pytest.approx(binomial, abs=1e-8)
    negative = np.log(stats.nbinom.pmf(counts, 1e9, 0.5))
    assert densities.negative_binomial(counts, 1e9, 1e9) == pytest.approx(negative, abs=1e-8)
    ratio = densities.poisson(counts + 1, 1e9) - densities.poisson(counts, 1e9)
    assert ratio == pytest.approx(np.log(1e9 / (counts + 1)), abs=1e-10)


def test_no_parents_have_no_offspring():
    counts = np.array([0.0, 1.0, 1e9])
    expected = [0, -np.inf, -np.inf]
    assert densities.poisson(counts, 0.0).tolist() == expected
    assert densities.negative_binomial(counts, 0.0, 0.0) == pytest.approx(expected)
    assert log_mass(counts, [(0.0, {0: 0.4, 1: 0.6})]) == pytest.approx(expected)


def log_convolve(first, second):
    terms = np.full((len(first), len(first)), -np.inf)
    for j in range(len(first)):
        terms[j, j:] = first[j] + second[: len(first) - j]
    return special.logsumexp(terms, axis=0)


@pytest.mark.parametrize("seed", range(12))
def test_thinned_counts_match_a_direct_convolution_far_into_the_tails(seed):
    rng = np.random.default_rng(seed)
    counts, rate = np.arange(300.0), 10 ** rng.uniform(-5, 2)
    parts = [
        (float(rng.choice([0, 1, 4, 30, 250])), rng.choice([1e-6, 0.1, 0.5, 0.9, 1 - 1e-6]))
        for _ in range(1 + seed % 3)
    ]
    expected = stats.poisson.logpmf(counts, rate)
    for trials, prob in parts:
        expected = log_convolve(expected, stats.binom.logpmf(counts, trials, prob))
    found = log_mass(counts, [(n, {0: 1 - a, 1: a}) for n, a in parts], rate)
    assert found == pytest.approx(expected, abs=1e-8)


@pytest.mark.parametrize("rate", [0.5, 3e8])
def test_thinned_counts_of_a_billion_match_a_direct_sum(rate):
    spread = math.sqrt(rate)
    arrivals = np.arange(max(0, int(rate - 12 * spread)), rate + 12 * spread + 40)
    for count in np.round(6e8 + rate + np.array([-7e4, 0, 1.1e4])):
        terms = densities.poisson(arrivals, rate) + densities.binomial(count - arrivals, 1e9, 0.6)
        found = log_mass(count, [(1e9, {0: 0.4, 1: 0.6})], rate)
        assert found == pytest.approx(special.logsumexp(terms), abs=1e-8)


@pytest.mark.parametrize("rate", [0.0, 0.7])
@pytest.mark.parametrize("parents", [1, 2, 7, 150])
@pytest.mark.parametrize(
    "table",
    [
        {0: 0.2, 1: 0.3, 2: 0.5},
        {0: 0.25, 2: 0.75},
        {0: 0.5, 3: 0.3, 6: 0.2},
        {0: 0.3, 2: 0.3, 3: 0.4},
        {0: 0.4, 1: 0.002, 2: 0.598},
        {0: 0.6, 1: 0.39, 12: 0.01},
    ],
    ids=str,
)
def test_tables_match_repeated_convolution(table, parents, rate):
    one = [table.get(k, 0.0) for k in range(max(table) + 1)]
    expected = stats.poisson.pmf(np.arange(30), rate)
    for _ in range(parents):
        expected = np.convolve(expected, one)
    likely = np.flatnonzero(expected > 1e-20)
    counts = np.arange(likely[0], likely[-1] + 1)
    found = log_mass(counts * 1.0, [(parents, table)], rate, nodes_for(table))
    assert np.exp(found) == pytest.approx(expected[counts], rel=1e-7, abs=1e-30)


def test_a_table_at_a_billion_parents_is_the_binomial_that_it_squares():
    table, counts = {0: 0.25, 1: 0.5, 2: 0.25}, 1e9 + np.array([-1e5, 0, 3e4])
    found = log_mass(counts, [(1e9, table)], nodes=nodes_for(table))
    assert found == pytest.approx(np.log(stats.binom.pmf(counts, 2e9, 0.5)), abs=1e-8)


def test_a_sum_over_an_index_agrees_in_each_arithmetic():
    x = np.array([[0.2, 0.5, 0.9]])
    total, slope = (1 - x**6) / (1 - x), sum(j * x ** (j - 1) for j in range(6))
    assert sum_over(lambda j: x**j, 6, x) == pytest.approx(total)
    variable = leaf("parameter", "x")
    summed = sum_over(lambda j: variable**j, 6, variable)
    [partials] = derivatives([summed], [variable])
    found = Program([variable], [summed, partials[variable]])(x)
    np.testing.assert_allclose(found, [total, slope])
