"""`compare_models` against statsmodels, plain least squares and simulated data."""

import numpy as np
import pandas as pd
import pytest
import statsmodels.api as sm
from scipy import stats

import clsebayes as cb
from clsebayes.cli import main

formula = cb.Model.from_formula


def series(seed=1, n=60):
    y = [0.0]
    for shock in np.random.default_rng(seed).normal(size=n):
        y.append(0.6 * y[-1] + shock)
    return np.array(y[1:])


AR = {
    "one": formula("y ~ a + b * y[-1]", {"a": 0, "b": 0}),
    "two": formula("y ~ a + b * y[-1] + c * y[-2]", {"a": 0, "b": 0, "c": 0}),
    "none": formula("y ~ a", {"a": 0}),
}


def test_qaic_is_that_of_quasi_poisson_regressions():
    x = np.linspace(-1, 1, 50)
    y = np.random.default_rng(1).negative_binomial(3, 3 / (3 + np.exp(1 + x)))
    assert y.min() == 0
    texts = ["a", "a + b * x", "a + b * x + c * x**2"]
    models = {
        k: formula(f"y ~ exp({text})", dict.fromkeys("abc"[:k], 0.1), variance="mu")
        for k, text in enumerate(texts, 1)
    }
    table = cb.compare_models(models, {"x": x, "y": y}).table
    peers = [sm.GLM(y, np.vander(x, k), sm.families.Poisson()).fit() for k in models]
    phi = peers[2].pearson_chi2 / 47
    expected = [each.deviance / phi + 2 * k for k, each in enumerate(peers, 1)]
    np.testing.assert_allclose(table["qaic"].sort_index(), expected, rtol=1e-6)
    assert table["qaic"].is_monotonic_increasing


def test_rolling_scores_use_only_the_past_and_the_common_observations():
    y = series()
    result = cb.compare_models(AR, y)
    design, z = np.column_stack([np.ones(58), y[1:-1], y[:-2]]), y[2:]
    phi = np.linalg.lstsq(design, z)[1][0] / 55
    scores = {}
    for label, k in {"none": 1, "one": 2, "two": 3}.items():
        own = design[:, :k]
        assert result.table["deviance"][label] == pytest.approx(np.linalg.lstsq(own, z)[1][0])
        ahead = [own[t] @ np.linalg.lstsq(own[:t], z[:t])[0] for t in range(19, 58)]
        scores[label] = (z[19:] - ahead) ** 2 / phi
        np.testing.assert_allclose(result.scores[label], scores[label], atol=1e-7)
    gaps = scores["none"] - scores[result.table.index[0]]
    found = result.table.loc["none", ["score_difference", "se_difference"]].tolist()
    assert found == pytest.approx([gaps.mean(), stats.sem(gaps)])
    assert result.table["remark"]["none"] == "worse"
    assert "none: fitted again without 2 observations" in " ".join(result.notes)
    assert len(result.plot().axes) == 2


def test_rows_in_any_order_are_forecast_in_the_order_of_their_times():
    data = pd.DataFrame({"t": range(60), "y": series()})
    models = {"trend": formula("y ~ a + b * t", {"a": 0, "b": 0}), "none": AR["none"]}
    first, second = (cb.compare_models(models, x, time="t").table for x in (data, data[::-1]))
    pd.testing.assert_frame_equal(first, second)


def test_the_true_model_is_seldom_called_worse():
    models = AR | {"bent": formula("y ~ a + b * tanh(y[-1])", {"a": 0, "b": 0})}
    remarks = [
        cb.compare_models(models, series(seed, 40)).table["remark"]["one"] for seed in range(60)
    ]
    assert remarks.count("worse") <= stats.binom.ppf(0.999, 60, 0.05)


@pytest.mark.parametrize(
    "gompertz",
    [
        formula("count ~ exp(a) * count[-1]**b", {"a": 0.5, "b": 0.9}, variance="mu"),
        formula("log(count) ~ a + b * log(count[-1])", {"a": 0.5, "b": 0.9}),
    ],
)
def test_the_robins_cannot_tell_three_growth_laws_apart(gompertz, reference_data):
    robins = pd.read_csv(reference_data / "populations" / "black_robin.csv")
    models = {"ricker": cb.models.Ricker(), "holt": cb.models.BevertonHolt(), "gompertz": gompertz}
    result = cb.compare_models(models, robins, time="year")
    assert result.table["remark"].tolist() == ["best", "cannot tell", "cannot tell"]
    assert "cannot tell" in str(result.summary())
    assert result.table["delta_qaic"].max() < 2


def test_a_logarithm_is_converted_with_its_bias():
    y = np.exp(series())
    logged, plain = formula("log(y) ~ a", {"a": 0}), formula("y ~ a", {"a": 1})
    table = cb.compare_models({"logged": logged, "plain": plain}, y).table
    mean = np.exp(np.log(y).mean() + np.log(y).var(ddof=1) / 2)
    assert table["deviance"]["logged"] == pytest.approx(np.sum((y - mean) ** 2))


def test_wrapped_models_levels_and_groups():
    y = series(n=200) + np.random.default_rng(2).normal(0, 0.8, 200)
    data = pd.DataFrame({"y": y, "site": np.repeat(list("pqrst"), 40)})
    models = {
        "plain": AR["none"],
        "serial": cb.models.with_ar_errors(AR["none"]),
        "hidden": cb.models.state_space(AR["one"], 0.64),
        "levels": cb.fit(AR["none"], data, group="site", by={"a": "site"}),
    }
    table = cb.compare_models(models, data, group="site").table
    assert set(table.index[:2]) == {"serial", "hidden"}
    assert table["remark"]["plain"] == "worse"
    assert (table["se_difference"][1:] > 0).all()


def test_what_cannot_be_compared_is_refused():
    y = np.exp(series())
    data = pd.DataFrame({"y": y, "z": np.log(y), "site": np.arange(60) // 10})
    data["w"] = y + 10 * data["site"]
    random = cb.fit(formula("w ~ a", {"a": 0}), data, group="site", random=["a"])
    for other, cause in [
        (formula("z ~ a", {"a": 0}), "different scales"),
        (formula("log(y / y[-1]) ~ a", {"a": 0}), "'other' cannot be converted"),
        (random, "different data"),
        (formula("y ~ a * q", {"a": 0}), "other: .*'q'"),
    ]:
        with pytest.raises(cb.ClseBayesError, match=cause):
            cb.compare_models({"plain": AR["none"], "other": other}, data)
    with pytest.raises(cb.ClseBayesError, match="two or more"):
        cb.compare_models({"plain": AR["none"]}, data)


def test_the_command_line(tmp_path, capsys):
    pd.DataFrame({"y": series()}).to_csv(tmp_path / "y.csv", index=False)
    words = ["--formula", "y ~ a", "--formula", "y ~ a + b * y[-1]", "--start", "a=0,b=0"]
    with pytest.raises(SystemExit) as stopped:
        main(["compare-models", str(tmp_path / "y.csv"), *words])
    assert not stopped.value.code
    assert "The data favour 'y ~ a + b * y[-1]' over 'y ~ a'." in capsys.readouterr().out
    with pytest.raises(SystemExit) as stopped:
        main(["compare-models", str(tmp_path / "y.csv"), *words, "--rank", "crps", "--last", "9"])
    assert not stopped.value.code
    assert "crps" in capsys.readouterr().out.lower()
