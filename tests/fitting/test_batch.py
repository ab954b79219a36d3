import numpy as np
import pandas as pd
import pytest

import clsebayes as cb

LINE = cb.Model.from_formula("y ~ a + b * x", {"a": 0, "b": 1})


@pytest.mark.parametrize("method", ["clse", "qle"])
def test_a_batch_equals_its_single_fits(method):
    model = cb.models.PCR("M3")
    truth = {"K": 1e6, "S": 1e4, "alpha": 0.3}
    paths = model.simulate(truth, 40, initial=100, replicates=6, seed=1).astype(float)
    paths[2, 20] = np.nan
    batch = cb.fit_many(model, paths, method, cov="hc3", prob=0.9)
    for index, path in enumerate(paths.values):
        fit = cb.fit(model, path, method)
        one = batch.isel(replicate=index)
        np.testing.assert_allclose(one.estimate, fit.params, rtol=1e-8)
        np.testing.assert_allclose(one.interval, fit.conf_int(0.9, cov="hc3"), rtol=1e-7)
        assert one.nobs == fit.nobs


def test_a_batch_with_covariates_and_a_recursion_equals_its_single_fits():
    model = cb.Model.from_formula("y ~ a*y[-1] + b*e[-1] + c*x", {"a": 0, "b": 0, "c": 0})
    covariates = {"x": lambda rng, rows: rng.normal(size=rows)}
    truth = {"a": 0.5, "b": 0.4, "c": 1}
    paths = model.simulate(truth, 80, initial=0, covariates=covariates, replicates=4, seed=2)
    batch = cb.fit_many(model, paths)
    for index in range(4):
        fit = cb.fit(model, {name: paths[name].values[index] for name in ("y", "x")})
        np.testing.assert_allclose(batch.estimate[index], fit.params, rtol=1e-7)
        np.testing.assert_allclose(batch.se[index], fit.se(), rtol=1e-7)


def test_failures_are_recorded_and_leave_the_rest_alone():
    paths = [
        [3, 5, 8, 11, 20],
        [3, 0, 0, 0, 0],
        [4, 4, 4, 4, 4],
        [3, 2, 0, 4, 5],
        [3, 5, -8, 11, 20],
        [np.nan] * 5,
    ]
    batch = cb.fit_many(cb.models.GaltonWatson(), paths)
    assert batch.status.values.tolist() == [
        "converged",
        "too few terms",
        "constant series",
        "invalid data",
        "invalid data",
        "too few terms",
    ]
    assert batch.estimate[0, 0] == pytest.approx(44 / 27)
    assert np.isnan(batch.estimate[1:]).all()
    assert np.isnan(batch.interval[1:]).all()


def test_a_misspelt_option_gets_the_nearest_name():
    with pytest.raises(cb.ClseBayesError, match="Did you mean 'window'"):
        cb.fit_many(cb.models.GaltonWatson(), [[3, 5, 8, 11]], windw=2)


@pytest.mark.parametrize("method", ["clse", "qle"])
def test_thresholds_that_fall_on_an_observed_count_converge(method):
    model = cb.models.PCR("M3")
    truth = {"K": 1e4, "S": 100, "alpha": 0.3}
    batch = cb.fit_many(
        model, model.simulate(truth, 40, initial=100, replicates=300, seed=1), method
    )
    assert batch.converged.all()


@pytest.mark.parametrize("shape", [(12,), (5, 12)])
def test_weights_as_numbers_give_weighted_least_squares(shape):
    rng = np.random.default_rng(1)
    x, weights = np.arange(12.0), rng.uniform(0.2, 3, shape)
    weights[..., 4] = 0
    paths = 1 + 2 * x + rng.normal(size=(5, 12))
    batch = cb.fit_many(LINE, paths, "clse", covariates={"x": x}, weights=weights)
    for index, own in enumerate(np.broadcast_to(weights, paths.shape)):
        kept = own > 0
        line, covariance = np.polyfit(x[kept], paths[index, kept], 1, w=own[kept] ** 0.5, cov=True)
        np.testing.assert_allclose(batch.estimate[index], line[::-1], rtol=1e-7)
        np.testing.assert_allclose(batch.se[index], np.diag(covariance)[::-1] ** 0.5, rtol=1e-7)
    assert (batch.nobs == 11).all()


def test_labelled_weights_follow_their_series_and_times():
    rng = np.random.default_rng(2)
    model = cb.models.GaltonWatson()
    paths = model.simulate({"m": 1.2}, 5, initial=50, replicates=6, seed=1)
    weights = paths.copy(data=rng.uniform(1, 2, paths.shape))
    past, present, own = paths.values[:, :-1], paths.values[:, 1:], weights.values[:, 1:]
    expected = (own * past * present).sum(axis=1) / (own * past**2).sum(axis=1)
    for given in (
        (paths, weights.T),
        (paths[:, ::-1], weights[:, ::-1]),
        (paths.T.to_pandas(), weights.T.to_pandas()),
    ):
        batch = cb.fit_many(model, given[0], "clse", weights=given[1])
        np.testing.assert_allclose(batch.estimate[:, 0], expected)


@pytest.mark.parametrize("shape", [(12,), (3, 12)])
def test_by_gives_each_series_the_mean_of_each_level(shape):
    rng = np.random.default_rng(3)
    dose = rng.permuted(np.resize(["high", "low"], shape), axis=-1)
    paths = rng.normal(size=(3, 12))
    options = {"covariates": {"dose": dose, "x": np.ones(12)}, "by": {"a": "dose"}}
    batch = cb.fit_many(LINE, paths, fixed={"b": 0}, start={"a": 2}, **options)
    for level in ("high", "low"):
        means = paths.mean(axis=1, where=dose == level)
        np.testing.assert_allclose(batch.estimate.sel(parameter=f"a[{level}]"), means)


def test_labelled_levels_follow_their_times():
    paths = pd.DataFrame(np.random.default_rng(5).normal(size=(2, 6)), columns=range(2001, 2007))
    dose = pd.Series(["high"] * 3 + ["low"] * 3, paths.columns)[::-1]
    level = cb.Model.from_formula("y ~ a", {"a": 0})
    batch = cb.fit_many(level, paths, covariates={"dose": dose}, by={"a": "dose"})
    np.testing.assert_allclose(batch.estimate.sel(parameter="a[high]"), paths.values[:, :3].mean(1))


@pytest.mark.parametrize("option", ["response", "time", "group", "random"])
def test_an_option_that_needs_a_table_is_refused_with_its_reason(option):
    with pytest.raises(cb.ClseBayesError, match=f"fit_many takes no {option}=: "):
        cb.fit_many(cb.models.GaltonWatson(), [[3, 5, 8, 11]], **{option: "m"})


@pytest.mark.parametrize(
    "options",
    [
        {"fixed": {"a": 1}, "start": {"b": 3}},
        {"weights": "1 / (1 + x)"},
        {"divisor": "a + b * x + 1"},
        {"instruments": {"a": "1", "b": "x ** 2"}},
        {"dispersion": 2, "max_iter": 50, "backend": "numpy"},
        {"window": 8},
        {"window": (2, 9)},
        {"nuisance": cb.Nuisance("a", n0=6)},
    ],
    ids=str,
)
def test_each_option_means_what_it_does_in_fit(options):
    x = np.arange(12.0)
    paths = 1 + 2 * x + np.random.default_rng(4).normal(size=(2, 12)) / 4
    batch = cb.fit_many(LINE, paths, "clse", covariates={"x": x}, **options)
    fit = cb.fit(LINE, {"y": paths[1], "x": x}, "clse", **options)
    np.testing.assert_allclose(batch.interval[1], fit.conf_int(kind="wald"), rtol=1e-6)
