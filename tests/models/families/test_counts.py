import numpy as np
import pandas as pd
import pytest
from scipy import optimize, stats

import clsebayes as cb
from clsebayes.errors import ClseBayesWarning, LimitError, ModelError, OptionError
from clsebayes.graph.scope import Past, Values
from clsebayes.models import INAR, INGARCH


@pytest.fixture
def campy(reference_data):
    table = pd.read_csv(reference_data / "counts" / "campy.csv")
    return table.assign(shift=(table.t >= 84) * 1.0, spike=(table.t == 100) * 1.0)


@pytest.mark.parametrize("series", ["campy", "polio"])
def test_inar_gives_the_reference_least_squares(series, reference_data, reference_values):
    counts = pd.read_csv(reference_data / "counts" / f"{series}.csv")["count"]
    expected = reference_values[series]["computed"]["inar1_cls"]
    fit = cb.fit(INAR(1), counts, "clse")
    assert list(fit.params.index) == ["intercept", "alpha1"]
    assert fit.params.to_numpy() == pytest.approx(expected["coef"], rel=1e-8)
    assert fit.se("hc0").to_numpy() == pytest.approx(expected["se_hc0"], rel=1e-8)


@pytest.mark.parametrize("past", [(0, 0), (7, 0), (3, 12)])
def test_the_inar_law_is_the_convolution(past):
    counts = np.arange(30.0)
    expected = stats.poisson.pmf(counts, 1.5)
    for parents, alpha in zip(past, (0.5, 0.2), strict=True):
        expected = np.convolve(expected, stats.binom.pmf(counts, parents, alpha))[:30]
    p = Values({"intercept": 1.5, "alpha1": 0.5, "alpha2": 0.2})
    found = INAR(2).law().logp(counts, p, Past(lambda name, lag: float(past[lag - 1])))
    assert found == pytest.approx(np.log(expected), abs=1e-9)


def test_inar_has_its_poisson_stationary_law():
    last = INAR(1).simulate({"intercept": 2, "alpha1": 0.6}, 30, replicates=4000, seed=1)[:, -1]
    for count in (2, 5, 8):
        share = stats.poisson.cdf(count, 5)
        assert abs(np.mean(last <= count) - share) < 4 * np.sqrt(share * (1 - share) / 4000)


def test_ingarch_gives_the_reference_fit(campy, reference_values):
    model = INGARCH(1, [13], covariates=["shift", "spike"])
    fit = cb.fit(model, campy, response="count", time="t")
    assert list(fit.params.index) == ["intercept", "alpha1", "beta13", "shift", "spike"]
    assert fit.nobs == 140
    reference = reference_values["campy"]
    computed = reference["computed"]["poisson_qmle"]["coef"]
    assert fit.params.to_numpy() == pytest.approx(computed, rel=1e-5)
    assert fit.params.to_numpy() == pytest.approx(reference["published"]["coef"], rel=0.02)


def test_poisson_weights_under_the_published_overdispersion_give_its_errors(
    campy, reference_values
):
    published = reference_values["campy"]["published"]
    model = INGARCH(1, [13], covariates=["shift", "spike"], law="negative-binomial")
    fixed = {"overdispersion": published["overdispersion"]}
    fit = cb.fit(model, campy, response="count", time="t", divisor="mu", fixed=fixed)
    assert fit.se().to_numpy() == pytest.approx(published["se_negbin"], rel=0.02)


@pytest.mark.parametrize("presample", ["stationary", "average"])
def test_lagged_covariates_give_the_poisson_regression_with_identity_link(presample):
    model = INGARCH(1, 0, covariates={"x": [0, 2]}, presample=presample)
    truth = {"intercept": 6, "alpha1": 0.4, "x": 3, "x_lag2": 5}
    table = model.simulate(truth, 300, covariates={"x": lambda rng, rows: rng.random(rows)}, seed=1)
    y, x = table["y"].to_numpy(), table["x"].to_numpy()
    assert y[:2].tolist() == [10, 10]
    design = np.column_stack([np.ones(300), y[1:-1], x[2:], x[:-2]])
    expected = optimize.root(lambda v: (y[2:] / (design @ v) - 1) @ design, list(truth.values())).x
    assert cb.fit(model, table).params.to_dict() == pytest.approx(
        dict(zip(truth, expected, strict=True)), rel=1e-5
    )


def test_the_average_rule_fits_a_growing_series():
    model, truth = INGARCH(1, 0, presample="average"), {"intercept": 2, "alpha1": 1.05}
    fit = cb.fit(model, model.simulate(truth, 100, initial=5, seed=1))
    assert (abs(fit.params - pd.Series(truth)) < 4 * fit.se()).all()


def test_the_stationary_rule_names_the_remedy_for_growth():
    truth = {"intercept": 2, "alpha1": 1.02}
    with pytest.raises(ModelError, match="presample='average'"):
        INGARCH(1, 0).simulate(truth, 60)
    data = INGARCH(1, 0, presample="average").simulate(truth, 60, initial=20, seed=1)
    with pytest.warns(ClseBayesWarning) as caught:
        cb.fit(INGARCH(1, 0), data)
    assert any("presample='average'" in str(each.message) for each in caught)


@pytest.mark.parametrize("level", [0.3, 30, 1e9])
@pytest.mark.parametrize(("alpha", "beta"), [(0.15, 0.8), (0.6, 0.2)])
def test_own_starts_reach_the_optimum_near_the_truth(level, alpha, beta):
    truth = {"intercept": level * (1 - alpha - beta), "alpha1": alpha, "beta1": beta}
    paths = INGARCH().simulate(truth, 400, replicates=8, seed=1)
    own, helped = (cb.fit_many(INGARCH(), paths, start=each) for each in (None, truth))
    assert own["converged"].all()
    assert (abs(own["estimate"] - helped["estimate"]) < 0.01 * helped["se"]).all()


@pytest.mark.parametrize(
    ("make", "error", "message"),
    [
        (lambda: INAR(0), OptionError, "at least one lag"),
        (lambda: INAR(1.5), OptionError, "number of lags"),
        (lambda: INAR([2, 2]), OptionError, "different lags"),
        (lambda: INAR(10**9), LimitError, "past the limit"),
        (lambda: INGARCH(0, 1), OptionError, "constant"),
        (lambda: INGARCH(covariates=np.ones(3)), OptionError, "names of columns"),
        (lambda: INGARCH(covariates="mu"), OptionError, "Rename"),
        (lambda: INGARCH(law="poison"), OptionError, "Did you mean"),
    ],
)
def test_bad_statements_are_explained(make, error, message):
    with pytest.raises(error, match=message):
        make()
