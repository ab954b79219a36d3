"""The measures, against values worked out by hand and with the standard library."""

import statistics as st
from math import inf, isnan, nan, sqrt

import numpy as np
import pytest
from scipy import stats

import clsebayes as cb
from clsebayes.studies import measures
from clsebayes.studies.display import tables

# estimate, se, lower, upper; the truth is 2, and the sixth replicate of A fails.
A = [(1, 1, 0, 1.5), (2, 1, 1, 3), (3, 2, 2.5, 4), (4, 2, 2, 6), (2.5, 1, 1, 3.5), None]
B = [(1.5, 1, 1, 3), (2, 1, 1, 3), (2, 1, 1, inf), (3, 1, nan, nan), (2.5, 1, 1, 3), (9, 1, 8, 10)]


def from_table(rows):
    rows = iter(rows)
    return lambda data: dict(zip(("estimate", "se", "lower", "upper"), next(rows), strict=True))


@pytest.fixture(scope="module")
def study():
    methods = {"A": from_table(A), "B": from_table(B)}
    return cb.run_study(
        "galton-watson", {"m": 2}, 3, initial=50, methods=methods, replicates=6, prob=0.9, workers=1
    )


def cell(found, method):
    return {k: x.item() for k, x in found.sel({"method": method}).data_vars.items()}


def test_every_measure_and_its_error_on_a_small_table(study):
    # Errors -1, 0, 1, 2, 0.5: mean 0.5, variance 1.25. Squared se 1, 1, 4, 4, 1: mean 2.2,
    # variance 2.7. Widths 1.5, 2, 1.5, 4, 2.5, and two misses by 0.5 that cost 10 each.
    squares, scores = [1, 0, 1, 4, 0.25], [11.5, 2, 11.5, 4, 2.5]
    expected = {
        "bias": (0.5, 0.5),
        "empirical_se": (sqrt(1.25), sqrt(1.25 / 8)),
        "mse": (1.25, st.stdev(squares) / sqrt(5)),
        "rmse": (sqrt(1.25), st.stdev(squares) / sqrt(5) / (2 * sqrt(1.25))),
        "model_se": (sqrt(2.2), sqrt(2.7 / (20 * 2.2))),
        "relative_error": (
            100 * (sqrt(2.2 / 1.25) - 1),
            100 * sqrt(2.2 / 1.25) * sqrt(2.7 / (20 * 2.2**2) + 1 / 8),
        ),
        "precision_gain": (0, 0),
        "coverage": (0.6, sqrt(0.24 / 5)),
        "bias_eliminated_coverage": (0.8, sqrt(0.16 / 5)),
        "coverage_of_all": (0.5, sqrt(0.25 / 6)),
        "miss_below": (0.2, sqrt(0.16 / 5)),
        "miss_above": (0.2, sqrt(0.16 / 5)),
        "width": (2.3, st.stdev([1.5, 2, 1.5, 4, 2.5]) / sqrt(5)),
        "interval_score": (6.3, st.stdev(scores) / sqrt(5)),
        "failure_rate": (1 / 6, sqrt(5 / 36 / 6)),
    }
    found = cell(study.measures, "A")
    for name, pair in expected.items():
        assert (found[name], found[f"{name}_mcse"]) == pytest.approx(pair, rel=1e-12), name
    assert found["median_width"] == 2
    assert [found[x] for x in ("replicates", "usable", "intervals", "failed")] == [6, 5, 5, 1]


def test_precision_gain_pairs_the_replicates_that_both_methods_solved(study):
    a, b = [each[0] for each in A[:5]], [each[0] for each in B[:5]]
    ratio, rho = st.variance(a) / st.variance(b), st.correlation(a, b)
    found = cell(study.measures, "B")
    assert found["precision_gain"] == pytest.approx(100 * (ratio - 1))
    assert found["precision_gain_mcse"] == pytest.approx(200 * ratio * sqrt((1 - rho**2) / 4))
    reverse = cell(study.measure(reference="B"), "A")
    assert reverse["precision_gain"] == pytest.approx(100 * (1 / ratio - 1))


def test_open_and_missing_intervals(study):
    found = cell(study.measures, "B")
    assert (found["intervals"], found["coverage"], found["coverage_of_all"]) == (5, 0.8, 4 / 6)
    assert (found["miss_below"], found["miss_above"]) == (0, 0.2)
    assert (found["width"], found["median_width"]) == (inf, 2)
    assert isnan(found["rank_p_value"])


def test_a_subset_is_measured_again(study):
    found = cell(study.measure(where=study.replicates["replicate"] < 2), "A")
    assert (found["usable"], found["bias"], found["coverage"]) == (2, -0.5, 0.5)
    with pytest.raises(cb.ClseBayesError, match="where must be"):
        study.measure(where=[True])


def test_the_error_of_a_median_is_that_of_the_normal_law():
    samples = np.random.default_rng(0).normal(size=(200, 1600))
    errors = [measures.median(each)[1] for each in samples]
    slack = 4 * np.std(errors) / sqrt(200)
    assert np.mean(errors) == pytest.approx(sqrt(np.pi / 2 / 1600), abs=slack)


def test_the_rank_test_is_pearsons():
    ranks = np.random.default_rng(0).integers(0, 90, 400).astype(float)
    counts = np.histogram(ranks, np.arange(0, 101, 5))[0]
    assert measures.rank_p_value(ranks) == pytest.approx(stats.chisquare(counts).pvalue)


@pytest.mark.parametrize(
    ("value", "error", "text"),
    [
        (0.94612, 0.00512, "0.9461 (0.0051)"),
        (0.04374, 0.000998, "0.0437 (0.0010)"),
        (-0.00001, 0.03, "0.000 (0.030)"),
        (1.2345e8, 2.1e6, "1.234e8 (0.021e8)"),
        (1.0, 0.0, "1 (0)"),
        (nan, nan, "-"),
        (inf, nan, "inf"),
    ],
)
def test_rounding_follows_the_error(value, error, text):
    assert tables.with_error(value, error) == text
