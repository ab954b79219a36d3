"""Sampled posteriors against closed forms and references. Tests share their compiled densities."""

import json
import os
import subprocess
import sys
import warnings

import arviz_plots
import arviz_stats
import matplotlib.pyplot as plt
import numpy as np
import pandas as pd
import pymc as pm
import pytest
import xarray as xr
from scipy import stats

import clsebayes as cb
from clsebayes.bayes.diagnostics import prior_influence
from clsebayes.bayes.graphs import density
from clsebayes.models.distributions import densities


def branching(counts, shape=2.0, rate=1.0):
    """Return a fit, the options for a Gamma prior, and the conjugate posterior."""
    counts = np.asarray(counts, dtype=float)
    posterior = stats.gamma(shape + counts[1:].sum(), scale=1 / (rate + counts[:-1].sum()))
    options = {"likelihood": "exact", "priors": {"m": pm.Gamma.dist(shape, rate)}}
    return cb.fit(cb.models.GaltonWatson(), counts), options, posterior


@pytest.mark.parametrize("capacity", [1e8, 1e10])
def test_m3_mixes_at_default_settings(capacity, capfd, assert_follows):
    model = cb.models.PCR("M3")
    truth = {"K": capacity, "S": capacity / 100, "alpha": 0.3}
    fit = cb.fit(model, model.simulate(truth, n=45, initial=100, seed=1))
    tree = cb.sample(fit, seed=1)
    health = cb.diagnose(tree)
    assert (health.divergences, tree.attrs["target_accept"]) == (0, 0.8)
    assert health.table["r_hat"].max() < 1.01
    assert health.table["ess_bulk"].min() > 2000
    for name in fit.names:
        assert_follows(tree, name, stats.norm(fit.params[name], fit.se()[name]))
    assert capfd.readouterr() == ("", "")


def test_each_posterior_follows_its_own_data_and_prior_with_one_compile(
    monkeypatch, assert_follows
):
    huge = cb.models.GaltonWatson().simulate({"m": 2.0}, 26, initial=20, seed=1)
    assert huge.iloc[-1] > 1e9
    fit, options, _ = branching([2, 1, 2, 1])
    first = cb.sample(fit, seed=1, **options)
    monkeypatch.setattr(density, "compile_density", None)
    state = np.random.get_state()[1].copy()  # noqa: NPY002
    for case in [([2, 1, 2, 1],), (huge,), ([10, 14, 25, 31, 50], 300, 100)]:
        other, given, reference = branching(*case)
        tree = cb.sample(other, seed=2, **given)
        assert tree.attrs["target_accept"] == 0.8
        assert_follows(tree, "m", reference)
    assert prior_influence(tree).loc["m", "shift"] > 2
    cb.sample(other, seed=2, calibration="curvature", **given)
    again = cb.sample(fit, seed=1, cores=1, **options)
    xr.testing.assert_identical(first, again)
    np.testing.assert_array_equal(np.random.get_state()[1], state)  # noqa: NPY002


def test_arviz_reads_every_group(tmp_path):
    counts = cb.models.GaltonWatson().simulate({"m": 1.02}, 25, initial=40, seed=1)
    fit, options, _ = branching(counts)
    tree = cb.sample(fit, **options)
    y, m = counts.to_numpy(), tree["posterior"]["m"].to_numpy()[..., None]
    [name] = tree["observed_data"].data_vars
    np.testing.assert_allclose(
        tree["log_likelihood"][name], stats.poisson.logpmf(y[1:], m * y[:-1])
    )
    np.testing.assert_allclose(tree["log_prior"]["m"], stats.gamma.logpdf(m[..., 0], 2))
    standard = (tree["posterior_predictive"][name].to_numpy() - m * y[:-1]) / np.sqrt(m * y[:-1])
    assert standard.var() == pytest.approx(1, abs=5 * np.sqrt(2 / standard.size))
    assert 0.3 < arviz_stats.loo(tree).p < 3
    assert len(arviz_stats.psense_summary(tree)) == 1
    for plot in ("trace_dist", "rank", "energy", "ppc_dist", "prior_posterior"):
        with warnings.catch_warnings():
            warnings.filterwarnings("ignore", "Detected at least one discrete")
            getattr(arviz_plots, f"plot_{plot}")(tree, backend="matplotlib")
        plt.close("all")
    tree.to_netcdf(tmp_path / "tree.nc", engine="h5netcdf")
    with xr.open_datatree(tmp_path / "tree.nc", engine="h5netcdf") as saved:
        assert saved.attrs["priors"] == "m ~ Gamma(2, scale=1)"
        repeat = cb.sample(fit, seed=saved.attrs["seed"], groups=(), **options)
    assert set(repeat.children) == {"posterior", "sample_stats"}
    np.testing.assert_array_equal(repeat["posterior"]["m"], m[..., 0])


def test_short_chains_warn():
    fit, options, _ = branching([2, 1, 2, 1])
    with pytest.warns(cb.ClseBayesWarning, match="failed their checks"):
        tree = cb.sample(fit, draws=20, seed=1, **options)
    assert "Do not rely" in tree.attrs["notes"]


def test_plain_and_whitened_sampling_agree_on_a_skewed_posterior(capfd, assert_follows):
    fit, options, reference = branching([2, 1, 2, 1])
    model = cb.to_pymc(fit, **options)
    assert model.named_vars_to_dims["y_lag1"] == ("term",)
    whitened = cb.sample(model, sampler="pymc", tune=300, chains=2, cores=1, seed=1)
    assert capfd.readouterr() == ("", "")
    assert_follows(whitened, "m", reference)
    plain = pm.sample(
        model=model, tune=300, chains=2, cores=1, random_seed=1, nuts_sampler="pymc", quiet=True
    )
    draws = plain["posterior"]["m"].to_numpy()
    assert_follows(
        xr.DataTree.from_dict({"posterior": xr.Dataset({"m": (("chain", "draw"), draws)})}),
        "m",
        reference,
    )
    with pytest.raises(cb.ClseBayesError, match="already"):
        cb.sample(model, calibration="curvature")
    pm.set_data({"y": [1.0, 5.0, 1.0]}, model=model)
    with pytest.raises(cb.ClseBayesError, match="were changed"):
        cb.sample(model)


@pytest.mark.parametrize("start", [-3, 3])
def test_chains_stay_at_the_estimate_and_report_its_mirror(start, assert_follows):
    x = np.linspace(1, 2, 8)
    data = {"x": x, "y": 4 * x + 0.05 * np.random.default_rng(0).normal(size=8)}
    fit = cb.fit(cb.Model.from_formula("y ~ a**2 * x", {"a": start}), data, "clse")
    with pytest.warns(cb.ClseBayesWarning, match=f"Another solution.*a = {-fit.params['a']:.5g}"):
        tree = cb.sample(fit, "clse", seed=1)
    assert_follows(tree, "a", stats.t(7, fit.params["a"], fit.se()["a"]))
    assert "Another solution" in tree.attrs["notes"]


def overdispersed(seed, x):
    """Return a fit with V = mean to counts whose variance grows as the mean squared."""
    model = cb.Model.from_formula("y ~ exp(a + b * x)", {"a": 1, "b": 1}, variance="mu")
    y = np.random.default_rng(seed).negative_binomial(4, 4 / (4 + np.exp(3 + 2 * x)))
    return cb.fit(model, {"x": x, "y": y})


def test_calibration_restores_coverage_under_a_wrong_variance():
    replicates, covered = 60, dict.fromkeys([None, "curvature", "sandwich"], 0)
    options = {
        "chains": 1,
        "draws": 300,
        "tune": 40,
        "target_accept": 0.8,
        "groups": (),
        "rivals": False,
    }
    for seed in range(replicates):
        # The large counts have the leverage, so one dispersion cannot make up for the wrong V.
        fit = overdispersed(seed, np.linspace(0, 1, 200) ** 3)
        for calibration in covered:
            with warnings.catch_warnings():
                warnings.simplefilter("ignore", cb.ClseBayesWarning)
                tree = cb.sample(fit, calibration=calibration, seed=seed, **options)
            lower, upper = cb.credible_interval(tree).loc["b"]
            covered[calibration] += lower < 2 < upper
    least = stats.binom.ppf(0.001, replicates, 0.94)
    assert covered[None] < min(covered["curvature"], covered["sandwich"])
    assert min(covered["curvature"], covered["sandwich"]) >= least


@pytest.mark.parametrize("calibration", ["curvature", "sandwich"])
def test_calibrated_draws_have_the_robust_spread(calibration, assert_follows):
    fit = overdispersed(0, np.linspace(-1, 1, 200))
    tree = cb.sample(fit, calibration=calibration, seed=1, groups="all")
    assert_follows(tree, "b", stats.norm(fit.params["b"], fit.se("hc3")["b"]))
    assert tree["log_likelihood"]["y"].shape == (4, 1000, 200)
    assert len(arviz_stats.psense_summary(tree)) == 2
    arviz_plots.plot_pair(tree, backend="matplotlib")
    plt.close("all")


def assert_matches_posteriordb(tree, folder, posterior):
    for name, each in json.loads((folder / "reference_summaries.json").read_text())[
        posterior
    ].items():
        draws = tree["posterior"][name]
        shift, ratio = (draws.mean() - each["mean"]) / each["sd"], draws.std() / each["sd"]
        assert abs(shift) < 0.1, name
        assert abs(ratio - 1) < 0.1, name


def series_of(folder, name):
    y = json.loads((folder / f"{name}.json").read_text())["y"]
    return pd.DataFrame({"y": y, "first": np.arange(len(y)) == 0}, dtype=float)


def test_posteriordb_arma(reference_data):
    folder = reference_data / "posteriordb"
    model = cb.Model(
        lambda p, d: p.mu + p.phi * d.y[-1] + p.theta * d.e[-1],
        parameters={"mu": 0, "phi": 0.5, "theta": 0},
        presample={"y": lambda p, d: p.mu},
    )
    law = cb.Law(
        "normal with sigma",
        logp=lambda z, p, d: densities.normal(z - d.mu, p.sigma**2),
        parameters=(cb.Parameter("sigma", 0.2, lower=0),),
    )
    priors = {name: pm.Normal.dist(0, sd) for name, sd in {"mu": 10, "phi": 2, "theta": 2}.items()}
    priors["sigma"] = pm.HalfCauchy.dist(2.5)
    fit = cb.fit(model, series_of(folder, "arma")["y"])
    tree = cb.sample(fit, "exact", law=law, priors=priors, seed=1)
    assert_matches_posteriordb(tree, folder, "arma-arma11")


def test_posteriordb_garch_as_an_extended_model(reference_data):
    folder = reference_data / "posteriordb"

    def variance(p, d):
        later = p.alpha0 + p.alpha1 * d.e[-1] ** 2 + p.beta1 * d.variance[-1]
        return np.where(d.first > 0, 0.25, later)

    model = cb.Model(
        lambda p, d: p.mu,
        variance,
        parameters={"mu": 5, "alpha0": 1, "alpha1": 0.5, "beta1": 0.3},
        bounds={"alpha0": (0, None), "alpha1": (0, 1), "beta1": (0, 1)},
        dispersion=1,
    )
    fit = cb.fit(model, series_of(folder, "garch"))
    priors = dict.fromkeys(fit.names, pm.Flat.dist())
    with cb.to_pymc(fit, "gaussian", priors=priors) as extended:
        total = pm.Deterministic("persistence", extended["alpha1"] + extended["beta1"])
        pm.Potential("triangle", pm.math.switch(total < 1, 0.0, -np.inf))
        pm.Normal("apart", [0, 5], 1, shape=2)
    # A trajectory that meets the wall of the triangle counts as divergent.
    with pytest.warns(cb.ClseBayesWarning, match="diverged"):
        tree = cb.sample(extended, draws=4000, seed=1, target_accept=0.8, groups="all")
    assert_matches_posteriordb(tree, folder, "garch-garch11")
    assert tree["posterior"]["persistence"].max() < 1
    np.testing.assert_allclose(tree["posterior"]["apart"].mean(["chain", "draw"]), [0, 5], atol=0.1)
    assert tree["log_likelihood"]["y"].shape == (4, 4000, 200)


def test_an_added_term_keeps_the_limits_of_its_parameters():
    fit, options, posterior = branching([20, 19, 19, 18, 17])
    with cb.to_pymc(fit, **options) as extended:
        # Its formula, m ** 5, is finite past 1 too, where only PyMC's check rules it out.
        pm.Binomial("survivors", 5, extended["m"], observed=5)
    with pytest.warns(cb.ClseBayesWarning, match="diverged"):
        tree = cb.sample(extended, seed=1, target_accept=0.8, groups=())
    assert posterior.sf(1) > 0.2
    assert tree["posterior"]["m"].max() <= 1


# The ridge is cut at both ends, and about one run in five fails a check in the tails.
@pytest.mark.filterwarnings("ignore:The chains failed their checks")
def test_a_straight_ridge_near_a_bound_mixes(assert_follows):
    # With a known dispersion and flat priors this posterior is a normal one, cut off at 0.
    rng = np.random.default_rng(1)
    table = pd.DataFrame({"x": rng.uniform(4, 6, 30)})
    table["y"] = 3 + 0.5 * table.x + rng.normal(size=30)
    positive = dict.fromkeys("ab", (0, None))
    model = cb.Model.from_formula("y ~ a + b * x", {"a": 1, "b": 1}, bounds=positive, dispersion=1)
    tree = cb.sample(cb.fit(model, table), priors=dict.fromkeys("ab", pm.Flat.dist()), seed=1)
    design = np.column_stack([np.ones(30), table.x])
    centre = np.linalg.lstsq(design, table.y)[0]
    exact = rng.multivariate_normal(centre, np.linalg.inv(design.T @ design), 400_000)
    inside = (exact > 0).all(axis=1)
    assert inside.mean() < 0.99
    assert cb.diagnose(tree).table["ess_bulk"].min() > 400
    for name, draws in zip("ab", exact[inside].T, strict=True):
        assert_follows(tree, name, stats.rv_histogram(np.histogram(draws, 1000)))


_RIDGE = """
import numpy as np, pymc as pm, clsebayes as cb
rng = np.random.default_rng(1)
x = rng.uniform(4, 6, 30)
positive = dict.fromkeys("ab", (0, None))
model = cb.Model.from_formula("y ~ a + b * x", {"a": 1, "b": 1}, bounds=positive, dispersion=1)
fit = cb.fit(model, {"x": x, "y": 3 + 0.5 * x + rng.normal(size=30)})
tree = cb.sample(fit, priors=dict.fromkeys("ab", pm.Flat.dist()), seed=1, groups=(), rivals=False)
print(tree["posterior"]["a"].values[:, -1].tolist())
"""


@pytest.mark.slow
def test_a_seed_gives_the_same_draws_from_fresh_and_from_cached_code(tmp_path):
    env = os.environ | {
        "PYTENSOR_FLAGS": f"base_compiledir={tmp_path}",
        "CLSEBAYES_CACHE": str(tmp_path),
    }
    fresh, cached = (
        subprocess.run([sys.executable, "-c", _RIDGE], env=env, capture_output=True, check=True)
        for _ in range(2)
    )
    assert len(json.loads(fresh.stdout)) == 4
    assert fresh.stdout == cached.stdout
