"""Size and power, the journal's table, and estimates that were made elsewhere."""

import re

import numpy as np
import pandas as pd
import pytest
from scipy import stats

import clsebayes as cb
from comparisons import paper

MEAN = cb.Model.from_formula("y ~ a", {"a": 0})
QUIET = {"seed": 1, "workers": 1, "progress": False}


@pytest.fixture(scope="module")
def table():
    rng, rows = np.random.default_rng(1), []
    for scenario, truth in (("small", 2.0), ("large & co", 20.0)):
        for method, spread in (("sharp", 0.1), ("blunt", 1.0)):
            estimate = rng.normal(1.05 * truth, spread, 50)
            columns = {"scenario": scenario, "method": method, "replicate": range(50), "se": spread}
            rows.append(pd.DataFrame(columns | {"truth": truth, "estimate": estimate}))
    return pd.concat(rows, ignore_index=True)


def test_rejection_is_the_size_and_the_power_of_the_t_test(tmp_path):
    count, truth = 2000, {"a": [0, 0.5], "dispersion": 1}
    design = {"n": 20, "methods": "qle", "replicates": count, "out": tmp_path / "study", **QUIET}
    study = cb.run_study(MEAN, truth, null={"a": 0}, **design)
    limit, shift = stats.t.ppf(0.975, 19), 0.5 * 20**0.5
    expected = np.array([0.05, stats.nct.sf(limit, 19, shift) + stats.nct.cdf(-limit, 19, shift)])
    found = study.measures["rejection"].sel(parameter="a").to_numpy().ravel()
    assert (np.abs(found - expected) < 4 * np.sqrt(expected * (1 - expected) / count)).all()
    for again in (cb.load(tmp_path / "study"), cb.run_study(MEAN, truth, **design)):
        assert again.measures["rejection"].equals(study.measures["rejection"])
    other = study.measure(null={"a": 0.5}).isel(scenario=1).sel(parameter="a")
    assert other["rejection"].item() == pytest.approx(1 - other["coverage"].item())
    with pytest.raises(cb.ClseBayesError, match="'b'"):
        study.measure(null={"b": 0})


def test_a_table_from_elsewhere_has_the_measures_of_its_rows(table):
    found = cb.study_from_table(table.sample(frac=1, random_state=1)).to_frame()
    found = found.set_index(["label", "method"]).sort_index()
    errors = table["estimate"] - table["truth"]
    rows = table.assign(relative=100 * errors / table["truth"])
    rows["held"] = errors.abs() < stats.norm.ppf(0.975) * table["se"]
    expected = rows.groupby(["scenario", "method"])[["relative", "held"]].mean()
    np.testing.assert_allclose(found[["relative_bias", "coverage"]], expected)


@pytest.mark.parametrize(
    ("change", "message"),
    [
        (lambda x: x.drop(columns="truth"), "needs the column 'truth'"),
        (lambda x: x.drop(columns="method"), "Row 51 repeats"),
        (lambda x: x.assign(estimate="n/a"), "'estimate' must hold numbers"),
        (lambda x: x.assign(truth=range(len(x))), "different truths"),
        (lambda x: x.drop([0, 50]), "unequal numbers"),
        (lambda x: x.assign(lower=1, upper=0), "above its 'upper'"),
    ],
)
def test_a_faulty_table_is_refused(table, change, message):
    with pytest.raises(cb.ClseBayesError, match=message):
        cb.study_from_table(change(table))


def test_the_journal_table_has_even_digits_and_marks_failures(table):
    study = cb.study_from_table(table.drop(range(60, 70)))
    lines = study.to_latex(measures=["coverage"]).splitlines()
    assert lines[2] == r" & sharp & blunt \\"
    small, large = lines[5:7]
    assert re.fullmatch(r"small( & \$\d\.\d\d\\;\(0\.\d\d\)\$){2}\$\^\\dagger\$ \\\\", small)
    assert large.startswith(r"large \& co & $0.00\;(0.02)$")  # sqrt(51 / 52^2 / 50)
    assert r"up to 20\%" in lines[-2]


def test_a_method_keeps_its_colour_in_every_plot(table, tmp_path):
    study = cb.study_from_table(table)

    def colour(figure):
        legend = figure.legends[0]
        names = [text.get_text() for text in legend.get_texts()]
        return legend.legend_handles[names.index("blunt")].get_color()

    figures = [study.plot("bias", methods="blunt"), study.plot("qq", methods="blunt")]
    figures += [study.plot("bias", nested=True, methods="blunt")]
    assert set(map(colour, figures)) == {colour(study.plot("bias"))}
    steps = figures[-1].axes[0].patches[0].get_data().values
    np.testing.assert_allclose(steps, study.measures["bias"].sel(method="blunt").to_numpy().ravel())
    assert "blunt" in study.to_html(tmp_path / "report.html").read_text()


def test_the_first_value_tells_nothing_of_a_drawn_truth():
    truth = {"intercept": lambda rng: rng.uniform(1, 20), "alpha1": 0.5}
    study = cb.run_study(cb.models.INAR(1), truth, n=30, methods="clse", replicates=100, **QUIET)
    first = [study.data(each).iloc[0] for each in range(100)]
    drawn = study.replicates["truth"].sel(parameter="intercept").to_numpy().ravel()
    assert abs(np.corrcoef(first, drawn)[0, 1]) < 4 / 100**0.5


def test_one_script_gives_a_papers_table_and_figure(tmp_path):
    paper.main(["--quick", "--workers", "1", "--out", str(tmp_path)])
    assert (tmp_path / "paper.tex").read_text().count(r"\emph") == len(paper.MEASURES)
    assert (tmp_path / "paper.png").exists()
