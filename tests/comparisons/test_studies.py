"""Each published study runs at its quick setting, and its arithmetic is right."""

import numpy as np
import pandas as pd
import pytest

import clsebayes as cb
from comparisons import (
    common,
    defaults,
    efficiency,
    families,
    limit_laws,
    nuisance_schemes,
    real_series,
    short_posteriors,
    starts,
    textbook,
    unlearnable,
    wrong_variance,
)

QUICK = ["--quick", "--workers", "1"]


def printed(capsys, study, *arguments):
    """Run a study, and return its Markdown tables as frames of text."""
    study.main([*QUICK, *map(str, arguments)])
    tables = []
    for piece in capsys.readouterr().out.split("\n\n"):
        if piece.startswith("|"):
            heads, _, *rows = (line[2:-2].split(" | ") for line in piece.splitlines())
            tables.append(pd.DataFrame(rows, columns=heads))
    return tables


def values(column):
    """Return the numbers before the brackets."""
    return column.str.split().str[0].str.replace(",", "").astype(float).to_numpy()


@pytest.mark.slow
def test_defaults(capsys):
    [table] = printed(capsys, defaults)
    assert len(table) == len(defaults.ROWS)


def test_textbook(capsys):
    [table] = printed(capsys, textbook)
    assert table.loc[0, ["Data", "Alarms"]].tolist() == ["hills", "outliers"]


def test_limit_laws(capsys):
    branching, capacity, joint = printed(capsys, limit_laws)
    assert list(capacity["Model"]) == ["M1", "M3"]
    assert set(branching["Failed"]) == set(capacity["Failed"]) == {"0"}
    assert len(joint) == 1


def test_the_corrected_pivot_is_standard_and_the_printed_one_is_not():
    count = 1000
    wrong, corrected, _ = (x.std() for x in limit_laws.branching(20, count).values())
    error = 1 / np.sqrt(2 * count)
    assert corrected == pytest.approx(1, abs=4 * error)
    assert wrong > 1 + 10 * error


def test_short_posteriors(capsys):
    [table] = printed(capsys, short_posteriors, "--only", "branching-6", "regression-15-wrong")
    assert list(table["`bayes-quasi+curvature`"].str.count(",")) == [0, 1]


@pytest.mark.slow
def test_families(capsys, tmp_path):
    shared, others = printed(capsys, families, "--out", tmp_path)
    assert set(shared["Family"]) >= set(families.FAMILIES)
    assert list(others["Method"]) == ["`qle+bootstrap`"]
    # At a flat prior the quasi-posterior has the quantiles of t(5), as the QLE has.
    assert float(shared["Width"][0]) == pytest.approx(1, rel=0.15)
    assert (tmp_path / "families.png").stat().st_size > 0


@pytest.mark.slow
def test_wrong_variance_and_resuming(capsys, tmp_path):
    (table,) = printed(capsys, wrong_variance, "--out", tmp_path)
    assert len(table) == 6
    assert set(table["Failed"]) == {"0"}
    assert (tmp_path / "wrong-variance.png").exists()
    (again,) = printed(capsys, wrong_variance, "--out", tmp_path)
    assert again.equals(table)


def test_efficiency(capsys):
    (table,) = printed(capsys, efficiency)
    assert set(table["Model"]) == set(efficiency.SETTINGS)
    # The binomial score is the quasi-score.
    assert values(table[table["Model"] == "pcr"]["MLE / QLE"]) == pytest.approx(1, abs=2e-3)


def test_the_error_of_a_ratio_of_errors_is_that_of_normal_theory():
    count = 20_000
    reference, other = np.random.default_rng(1).normal(size=(2, count))
    ratio, error = efficiency.relative_error(2 * other, reference).strip(")").split(" (")
    assert float(error) == pytest.approx(2 / np.sqrt(count), rel=0.1)
    assert float(ratio) == pytest.approx(2, abs=4 * float(error))


@pytest.mark.slow
def test_starts(capsys):
    fits, chains = printed(capsys, starts)
    assert list(fits["Start"]) == list(starts.FITS)
    assert list(chains["Sampling"]) == list(starts.PLAIN)
    assert (values(chains["Median ESS"]) > 0).all()


def test_the_plain_model_has_the_likelihood_of_the_built_in_one():
    model = cb.models.PCR("M3")
    data = model.simulate(starts.TRUTH, 30, initial=100, seed=1)
    best = cb.refit(cb.fit(model, data))
    tree = starts.plain_pymc.sample(data, best.params.to_dict(), 1, **common.CHAINS)
    for name, estimate in best.params.items():
        assert np.median(tree["posterior"][name]) == pytest.approx(estimate, abs=best.se()[name])


def test_unlearnable(capsys, tmp_path):
    (table,) = printed(capsys, unlearnable, "--out", tmp_path)
    shrinkage = {x: np.divide(*values(table[f"Width, {x}"])) for x in unlearnable.TRUTH}
    assert max(shrinkage["C"], shrinkage["S"]) < 2 < shrinkage["K"]
    assert (tmp_path / "unlearnable.png").exists()


def test_nuisance_schemes(capsys):
    (table,) = printed(capsys, nuisance_schemes)
    assert len(table) == 6
    assert (values(table["Given the nuisance"]) <= values(table["Accounting for it"])).all()


def test_real_series(capsys):
    (table,) = printed(capsys, real_series)
    assert len(table) == len(real_series.EXAMPLES)
    before, after = (real_series.sunspots()[part] for part in (slice(-1), slice(1, None)))
    lags = np.column_stack([np.ones(len(after) - 1), before[1:], before[:-1]])
    slope = np.linalg.lstsq(lags, after[1:])[0][1]
    assert table["Estimate"].iloc[-1] == f"ar1 = {slope:.3f}"


@pytest.mark.parametrize(
    ("value", "error", "text"),
    [
        (1.2345, 0.0123, "1.234 (0.012)"),
        (12345.0, 456.0, "12,300 (500)"),
        (-1e-9, 0.05, "0.00 (0.05)"),
    ],
)
def test_a_number_is_rounded_by_its_error(value, error, text):
    assert common.number(value, error) == text


@pytest.mark.parametrize("arguments", [["--workers", "0"], ["--only", "nothing"]])
def test_bad_options_are_explained(capsys, arguments):
    with pytest.raises(SystemExit, match="2"):
        families.main(arguments)
    assert arguments[0] in capsys.readouterr().err
