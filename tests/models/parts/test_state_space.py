"""A process seen through noise: the filter, its estimates and its states, against references."""

import numpy as np
import pandas as pd
import pytest
from scipy import optimize, stats

import clsebayes as cb
from clsebayes.models import catalogue, state_space

pytestmark = pytest.mark.filterwarnings("ignore::clsebayes.ClseBayesWarning")

AR = cb.models.ARMAX(1, 0)
NOISY = state_space(AR)
RICKER = cb.Model.from_formula(
    "log(y) ~ log(y[-1]) + r * (1 - y[-1] / K)", {"r": 0.5, "K": 400}, bounds={"K": (0, None)}
)
GAPS = [10, 11, 12, 50, 90]


def noisy_ar(n=150, slopes=(0.7,), sd=0.2, seed=1):
    rng = np.random.default_rng(seed)
    x = rng.normal(0, 0.2, n + 100)
    for k in range(len(slopes), len(x)):
        x[k] += np.dot(slopes, x[k - len(slopes) : k][::-1])
    return 1 + x[100:] + rng.normal(0, sd, n)


def with_gaps(y):
    return np.where(np.isin(np.arange(len(y)), GAPS), np.nan, y)


def sarimax(y, order):
    sm = pytest.importorskip("statsmodels.api")
    return sm.tsa.SARIMAX(y, order=(order, 0, 0), trend="c", measurement_error=True)


def in_their_order(params):
    return params.to_numpy()[[*range(len(params) - 2), -1, -2]]


@pytest.mark.parametrize(
    ("model", "fixed", "tolerance"),
    [
        (cb.Model.from_formula("y ~ y[-1] + drift", {"drift": 0}), {"drift": 0}, 0.001),
        (cb.models.ARMAX(1, 0, intercept=False), {"ar1": 1}, 0.01),
    ],
)
def test_the_nile_has_the_variances_of_durbin_and_koopman(model, fixed, tolerance):
    nile = pytest.importorskip("statsmodels.api").datasets.nile.load_pandas().data["volume"]
    found = cb.fit(state_space(model), nile, fixed=fixed).params
    assert found.to_dict() == pytest.approx(
        {"process_dispersion": 1469.1, "observation_variance": 15099}, rel=tolerance
    )


@pytest.mark.parametrize("slopes", [(0.7,), (1.2, -0.5)])
def test_estimates_and_states_across_gaps_are_those_of_statsmodels(slopes):
    y = with_gaps(noisy_ar(slopes=slopes))
    fit, theirs = cb.fit(state_space(cb.models.ARMAX(len(slopes), 0)), y), sarimax(y, len(slopes))
    best = optimize.minimize(
        lambda x: -theirs.loglike(x),
        [0.3, *slopes, 0.04, 0.04],
        method="Nelder-Mead",
        options={"xatol": 1e-6},
    )
    assert in_their_order(fit.params) == pytest.approx(best.x, rel=1e-3)
    smoothed = theirs.smooth(in_their_order(fit.params))
    assert list(fit.states.index) == list(range(len(y)))
    assert fit.states["estimate"].to_numpy() == pytest.approx(smoothed.smoothed_state[0], abs=1e-7)
    assert fit.states["se"].to_numpy() ** 2 == pytest.approx(smoothed.smoothed_state_cov[0, 0])


def test_a_forecast_at_known_parameters_is_that_of_statsmodels():
    y, draws = with_gaps(noisy_ar(3000)), 4000
    fit = cb.fit(NOISY, y)
    theirs = sarimax(y, 1).smooth(in_their_order(fit.params)).get_forecast(3)
    ours = fit.forecast(3, draws=draws, seed=1)
    assert ours["mean"].to_numpy() == pytest.approx(
        theirs.predicted_mean, abs=4 * 0.33 / draws**0.5
    )
    assert ours["sd"].to_numpy() == pytest.approx(theirs.se_mean, rel=4 / (2 * draws) ** 0.5)


def ricker_deviance(y, r, K, process, noise):
    """Run the extended filter as textbooks write it, given the first observation."""
    z = np.log(y)
    x, spread, total = z[0], noise, 0.0
    for value in z[1:]:
        slope = 1 - r * np.exp(x) / K
        x, spread = x + r * (1 - np.exp(x) / K), slope**2 * spread + process
        if not np.isnan(value):
            total += np.log(spread + noise) + (value - x) ** 2 / (spread + noise)
            gain = spread / (spread + noise)
            x, spread = x + gain * (value - x), (1 - gain) * spread
    return total


@pytest.fixture(scope="module")
def counted():
    rng, sizes = np.random.default_rng(3), [100.0]
    for _ in range(99):
        sizes.append(sizes[-1] * np.exp(rng.normal(0.3 * (1 - sizes[-1] / 500), 0.2)))
    return sizes * np.exp(rng.normal(0, 0.2, 100))


def test_a_nonlinear_process_maximises_the_extended_filters_likelihood(counted):
    y = with_gaps(counted)
    found = cb.fit(state_space(RICKER), y).params.to_numpy()
    best = optimize.minimize(
        lambda u: ricker_deviance(y, *np.exp(u)), np.log([0.3, 500, 0.04, 0.04])
    )
    assert found == pytest.approx(np.exp(best.x), rel=1e-3)


def test_the_profile_ends_where_the_likelihood_ratio_is_critical():
    y = noisy_ar(200)
    fit, theirs = cb.fit(NOISY, y), sarimax(y, 1)
    peak = theirs.loglike(in_their_order(fit.params))
    for slope in fit.conf_int(kind="profile").loc["ar1"]:
        loss = optimize.minimize(
            lambda u, b=slope: peak - theirs.loglike([u[0] * (1 - b), b, u[1] ** 2, u[2] ** 2]),
            [1, 0.2, 0.2],
        )
        # The limits allow for the estimated kurtosis, which moves the slope's a little.
        assert 2 * loss.fun == pytest.approx(stats.f.ppf(0.95, 1, 196), rel=0.05)


def test_the_kernels_give_the_same_fit(counted):
    fits = [cb.fit(state_space(RICKER), counted, backend=each) for each in ("numpy", "numba")]
    assert fits[1].params.to_numpy() == pytest.approx(fits[0].params.to_numpy(), rel=1e-6)


def test_without_noise_the_diffuse_filter_is_least_squares():
    y = noisy_ar(sd=0)
    found = cb.fit(state_space(AR, 0, first_state="diffuse"), y).params
    assert found[["ar1", "intercept"]].to_numpy() == pytest.approx(np.polyfit(y[:-1], y[1:], 1))


def test_survey_variances_weigh_each_observation():
    rng = np.random.default_rng(2)
    variances = rng.uniform(0.005, 0.2, 120)
    y = with_gaps(noisy_ar(120, sd=0) + rng.normal(0, variances**0.5))
    table = pd.DataFrame({"y": y, "v": variances}).dropna()
    fit = cb.fit(state_space(AR, "v"), table)
    c, b, q = fit.params
    steps, seen = np.arange(120), table.index
    hidden = q / (1 - b * b) * b ** np.abs(steps[:, None] - steps)
    gain = np.linalg.solve(hidden[np.ix_(seen, seen)] + np.diag(table["v"]), hidden[seen]).T
    level = c / (1 - b)
    assert fit.states["estimate"].to_numpy() == pytest.approx(level + gain @ (table["y"] - level))


def test_under_reported_counts_give_back_the_hidden_process():
    rng, cases = np.random.default_rng(1), [20]
    for _ in range(2999):
        cases.append(rng.binomial(cases[-1], 0.7) + rng.poisson(6))
    fit = cb.fit(state_space(cb.models.INAR(1), 0, reporting=0.5), rng.binomial(cases, 0.5))
    assert (np.abs(fit.params - [6, 0.7, 1]) < 4 * fit.se()).all()
    misses = (fit.states["estimate"] - cases) / fit.states["se"]
    assert misses.std() == pytest.approx(1, abs=0.1)


def test_a_simulation_has_the_autocovariances_of_process_and_noise():
    model = state_space(cb.models.INAR(1), 4, reporting=0.5)
    truth, count = {"intercept": 6, "alpha1": 0.7, "process_dispersion": 1}, 20_000
    paths = model.simulate(truth, 30, replicates=count, seed=1).values
    found = np.cov(paths[:, -1], paths[:, -2])
    assert found[0] == pytest.approx([10 + 4, 0.25 * 0.7 * 20], abs=4 * 14 * (2 / count) ** 0.5)


def test_the_search_finds_a_slow_process_under_much_noise():
    rng = np.random.default_rng(5)
    y = np.sin(np.arange(150) / 25) * 0.4 + rng.normal(size=150)
    fit, theirs = cb.fit(NOISY, y), sarimax(y, 1)
    tried = [theirs.fit([0, b, 0.9, 0.05], disp=0).llf for b in (-0.9, 0.0, 0.5, 0.97)]
    assert theirs.loglike(in_their_order(fit.params)) > max(tried) - 1e-4


def test_the_notes_say_when_the_variances_cannot_be_told_apart():
    short, long = (cb.fit(NOISY, noisy_ar(n, sd=0.1 if n < 50 else 0.2)) for n in (30, 2000))
    assert any("cannot tell the two variances apart" in each for each in short.notes)
    assert not any("cannot tell" in each for each in long.notes)
    assert "kind='profile'" in long.conf_int(kind="wald").attrs["notes"][0]
    assert not cb.fit(state_space(AR, 0.04), noisy_ar()).conf_int().attrs["notes"]
    assert set(long.conditions().table["information"]) == {"grows"}


def test_a_known_variance_that_is_far_too_large_is_doubted():
    with pytest.warns(cb.ClseBayesWarning, match="taken as known does not fit"):
        cb.fit(state_space(AR, 1.0), noisy_ar())


def test_states_have_the_dates_and_groups_of_absent_rows():
    months = pd.date_range("2001-01-01", periods=100, freq="MS", name="month")
    sites = {x: pd.DataFrame({"y": noisy_ar(100, seed=i)}, months) for i, x in enumerate("a$")}
    whole = pd.concat(sites, names=["site"]).sort_index()
    table = whole.drop(whole.index[[*GAPS, 130]]).reset_index()
    fit = cb.fit(NOISY, table, time="month", group="site")
    assert set(fit.states.index) == set(whole.index)
    blank = whole.reset_index().assign(y=lambda x: x["y"].mask(x.index.isin([*GAPS, 130])))
    same = cb.fit(NOISY, blank, time="month", group="site").states
    assert fit.states.to_numpy() == pytest.approx(same.loc[fit.states.index].to_numpy())
    assert len(fit.plot().axes) == 2
    assert [each.get_title() for each in fit.plot(groups="a").axes] == ["a"]


def test_the_plot_draws_the_hidden_process_in_the_units_of_the_data(counted):
    fit = cb.fit(state_space(RICKER), with_gaps(counted))
    hidden, seen = fit.plot().axes[0].lines
    assert hidden.get_ydata() == pytest.approx(np.exp(fit.states["estimate"].to_numpy()))
    assert seen.get_ydata() == pytest.approx(with_gaps(counted), nan_ok=True)


def test_a_name_takes_the_filters_options():
    assert catalogue.build("armax(1, 0, state_space=true)").names == NOISY.names
    assert catalogue.build("inar(1, reporting=0.5, observation_variance=0)").names == (
        *("intercept", "alpha1", "process_dispersion"),
    )


@pytest.mark.parametrize(
    ("call", "message"),
    [
        (lambda: state_space(cb.models.ARMAX(1, 1)), "infinitely many lags"),
        (lambda: state_space(NOISY), "already allows for errors"),
        (lambda: state_space(AR, -1), "observation_variance"),
        (lambda: state_space(AR, [1, 2]), "name of a column"),
        (lambda: state_space(AR, reporting=0), "nothing is seen"),
        (lambda: state_space(RICKER, reporting=0.5), "applies to counts"),
        (lambda: state_space(RICKER, first_state="stationary"), "is not known"),
        (lambda: state_space(cb.models.ARMAX(13, 0)), "limit of 12"),
        (lambda: cb.fit(NOISY, noisy_ar(), dispersion=2), "process_dispersion"),
        (lambda: cb.fit(state_space(AR, "v"), {"y": noisy_ar(9), "v": [-1] + [1] * 8}), "negative"),
        (lambda: cb.fit(AR, noisy_ar()).states, "no hidden process"),
    ],
)
def test_what_cannot_be_filtered_is_refused(call, message):
    with pytest.raises(cb.ClseBayesError, match=message):
        call()


GOMPERTZ = cb.Model.from_formula("log(count) ~ a + b * log(count[-1])", {"a": 1, "b": 0.5})


def test_the_gompertz_posterior_has_the_likelihood_of_statsmodels():
    logs = 4 + noisy_ar(100)
    fit = cb.fit(state_space(GOMPERTZ, first_state="stationary"), {"count": np.exp(logs)})
    tree = cb.sample(fit, seed=1, groups=["log_likelihood"], chains=1, draws=50, target_accept=0.8)
    draws = tree["posterior"].to_dataset().isel(chain=0, draw=[0, 49]).to_dataframe()
    theirs = [
        sarimax(logs, 1).loglike(in_their_order(x))
        for _, x in draws[[*fit.params.index]].iterrows()
    ]
    [ours] = tree["log_likelihood"].data_vars.values()
    assert np.diff(ours.values[0, [0, 49]].sum(axis=1)) == pytest.approx(np.diff(theirs), abs=1e-6)


@pytest.mark.slow
def test_the_posterior_of_the_black_robins_is_sound_across_their_gap(reference_data):
    import pymc as pm

    robins = pd.read_csv(reference_data / "populations/black_robin.csv")
    fit = cb.fit(state_space(GOMPERTZ), robins, time="year")
    priors = {"a": pm.Normal.dist(0, 1), "b": pm.Normal.dist(0.8, 0.3)}
    tree = cb.sample(fit, priors=priors, seed=1, groups=())
    assert cb.diagnose(tree).sound
    assert list(fit.states.index) == list(range(1989, 2016))


def test_a_slope_that_is_a_sum_of_indicators_is_not_their_union():
    x, z = np.random.default_rng(1).normal(size=(2, 150))
    data = {"y": noisy_ar(), "x": x, "z": z, "both": 1.0 * (x > 0) + (z > 0)}
    means = [
        lambda p, d: p.c + p.a * (d.y[-1] * (d.x > 0) + d.y[-1] * (d.z > 0)),
        lambda p, d: p.c + p.a * d.y[-1] * d.both,
    ]
    models = [state_space(cb.Model(each, parameters={"c": 1, "a": 0.1})) for each in means]
    held = {"observation_variance": 0.03}
    summed, plain = (cb.fit(each, data, response="y", fixed=held).params for each in models)
    np.testing.assert_allclose(summed, plain, rtol=1e-6)
