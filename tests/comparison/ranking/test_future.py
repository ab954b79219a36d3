"""Leave-future-out scores, against closed forms."""

import numpy as np
import pytest
import statsmodels.api as sm
from scipy import integrate, stats

import clsebayes as cb
from comparisons.verdicts.situations import AR, filtered, inar

Y, LAST, DRAWS = filtered([0.5], 60, np.random.default_rng(1)), 4, 4000


def student(y, k):
    """Return the exact forecast of y[k] in a normal AR(1), under flat priors."""
    fitted = sm.OLS(y[1:k], sm.add_constant(y[: k - 1])).fit()
    ahead = fitted.get_prediction([1, y[k - 1]])
    return stats.t(fitted.df_resid, ahead.predicted_mean[0], ahead.se_obs[0])


@pytest.mark.parametrize("likelihood", [None, "quasi", "clse"])
def test_a_normal_autoregression_has_the_scores_of_students_t(likelihood):
    found = cb.leave_future_out(cb.fit(AR, Y), LAST, likelihood, seed=1)
    assert found["step"].values.tolist() == list(range(60 - LAST, 60))
    for k in found["step"].values:
        law, one = student(Y, k), found.sel(step=k)
        crps = integrate.quad(lambda x, law=law: law.cdf(x) ** 2, -50, Y[k])[0]
        crps += integrate.quad(lambda x, law=law: law.sf(x) ** 2, Y[k], 50)[0]
        # No summand here has a deviation above the forecast's, or above 1.
        error = 4 * max(law.std(), 1) / DRAWS**0.5
        assert one["log_score"].item() == pytest.approx(law.logpdf(Y[k]), abs=error / 2)
        assert one["crps"].item() == pytest.approx(crps, abs=error)
        assert one["pit"].item() == pytest.approx(law.cdf(Y[k]), abs=error / 2)


def test_a_logged_response_is_scored_as_observed():
    model = cb.Model.from_formula("log(y) ~ a + b * log(y[-1])", {"a": 0, "b": 0})
    found = cb.leave_future_out(cb.fit(model, np.exp(Y)), LAST, seed=1)
    expected = [student(Y, k).logpdf(Y[k]) - Y[k] for k in found["step"].values]
    np.testing.assert_allclose(found["log_score"], expected, atol=2 / DRAWS**0.5)


@pytest.mark.filterwarnings("ignore:The robust standard error")
@pytest.mark.parametrize(
    ("likelihood", "law"),
    [(None, None), (None, "poisson"), ("quasi", None), ("quasi", "poisson"), ("exact", None)],
)
def test_no_later_count_reaches_an_earlier_score(likelihood, law):
    counts = inar(3, 0.5, 60).simulate(np.random.default_rng(1))
    scores = []
    for last in (counts[-1], 30):
        fit = cb.fit(cb.models.INGARCH(1, 0), [*counts[:-1], last])
        fit = cb.refit(fit, law) if law else fit
        scores.append(cb.leave_future_out(fit, 2, likelihood, seed=1))
    first, second = (each["log_score"].values for each in scores)
    assert first[0] == pytest.approx(second[0], abs=2 / DRAWS**0.5)
    np.testing.assert_allclose(*(x["mean"] for x in scores), atol=4 * (2 * 8 / DRAWS) ** 0.5)
    assert second[1] < first[1] - 10


def test_garch_is_scored_by_the_density_of_the_returns():
    model = cb.models.GARCH(1, 1)
    returns = model.simulate({"omega": 0.1, "alpha1": 0.15, "beta1": 0.75}, n=3000, seed=1)
    fit = cb.fit(model, returns)
    found = cb.leave_future_out(fit, 3, draws=500, seed=1)
    expected = stats.norm.logpdf(returns[-3:], scale=np.sqrt(fit.fitted[-3:]))
    # The parameters' own error moves a variance by about sqrt(2 * 3 / 3000).
    np.testing.assert_allclose(found["log_score"], expected, atol=4 * (6 / 3000) ** 0.5 / 2)


def test_what_cannot_be_scored_is_refused():
    fit = cb.fit(AR, Y)
    with pytest.raises(cb.ClseBayesError, match="too few"):
        cb.leave_future_out(fit, 58)
    with pytest.raises(cb.ClseBayesError, match="Name its likelihood"):
        cb.leave_future_out(fit, priors={})
    with pytest.raises(cb.ClseBayesError, match="a window"):
        cb.leave_future_out(cb.fit(AR, Y, window=40))


@pytest.mark.parametrize("rank", ["log_score", "crps"])
def test_models_are_ranked_by_their_forecasts(rank):
    y = filtered([0.8], 120, np.random.default_rng(2))
    models = {"level": cb.Model.from_formula("y ~ a", {"a": 0}), "lag": AR}
    result = cb.compare_models(models, y, rank=rank, last=50, seed=3)
    assert result.table["remark"].to_dict() == {"lag": "best", "level": "worse"}
    alone = cb.leave_future_out(cb.fit(AR, y), 50, seed=3)[rank].mean().item()
    assert abs(result.table.loc["lag", "score"]) == pytest.approx(abs(alone))


def test_the_calibration_plot_draws_the_distribution_of_the_pit():
    scores = cb.leave_future_out(cb.fit(AR, Y), 10, seed=1)
    left, _ = cb.plot_calibration({"lag": scores}).axes
    assert left.lines[-1].get_xdata()[1:].tolist() == sorted(scores["pit"].values)
    with pytest.raises(cb.ClseBayesError, match="leave_future_out"):
        cb.plot_calibration([1, 2])
