import numpy as np
import pandas as pd
import pytest
from scipy import optimize, signal, stats

import clsebayes as cb
from clsebayes.errors import ClseBayesWarning
from clsebayes.models import ARCH, GARCH
from clsebayes.models.evaluation import moments

TRUTH = {"omega": 0.1, "alpha1": 0.2, "beta1": 0.7}


@pytest.fixture(scope="module")
def returns():
    return GARCH().simulate(TRUTH, 1500, seed=1)


def variances(errors, omega, alpha, beta):
    squares = np.asarray(errors) ** 2
    before = squares.mean()
    shocks = omega + alpha * np.r_[before, squares[:-1]]
    return signal.lfilter([1], [1, -beta], shocks, zi=[beta * before])[0]


def deviance(values, y):
    h = variances(y, *values)
    return np.sum(np.log(h) + y**2 / h)


@pytest.mark.parametrize("seed", range(5))
def test_heavy_tails_do_not_stop_the_solver_short_of_the_root_of_the_score(seed):
    y = GARCH().simulate({**TRUTH, "df": 4.5}, 1500, law="student-t", seed=seed).to_numpy()

    def score(values):
        return [deviance(values + 1e-30j * each, y).imag / 1e-30 for each in np.eye(3)]

    fit = cb.fit(GARCH(), y)
    root = optimize.root(score, fit.params.to_numpy() + 0.01 * fit.se().to_numpy(), tol=1e-13).x
    np.testing.assert_array_less(np.abs(fit.params - root) / fit.se(), 1e-7)


@pytest.mark.parametrize(("p", "q"), [(1, 1), (0, 2), (1, 2), (2, 1)])
def test_the_qle_agrees_with_arch_whose_orders_are_swapped(p, q):
    arch = pytest.importorskip("arch")
    model = GARCH(p, q)
    truth = {name: 0.3 / q if "alpha" in name else 0.6 / max(p, 1) for name in model.names}
    y = model.simulate(truth, 3000, seed=2)
    other = arch.arch_model(y, mean="Zero", p=q, q=p, rescale=False)
    theirs = other.fit(disp="off", backcast=np.mean(y**2), tol=1e-12)
    np.testing.assert_allclose(cb.fit(model, y).params, theirs.params, rtol=1e-3)


def test_the_normal_law_gives_the_benchmark_log_likelihood(reference_data, reference_values):
    y = pd.read_csv(reference_data / "garch" / "dem2gbp.csv")["ret"]
    reference, model = reference_values["dem2gbp"], GARCH(mean="constant")
    fit = cb.fit(model, y)
    published = dict(zip(model.names, reference["published"]["coef"], strict=True))
    traced = moments.trace(model._structure, fit._solution.problem.terms, published)
    terms = traced.call(lambda p, d: model.law("normal").logp(y.to_numpy(), p, d))
    assert terms.sum() == pytest.approx(reference["computed"]["loglik"], abs=1e-6)


@pytest.mark.parametrize("mean", ["zero", "constant"])
def test_the_student_law_is_that_of_the_returns(returns, mean):
    model, values = GARCH(mean=mean), {**TRUTH, "mu": 0.0, "df": 5.0}
    traced = moments.trace(model._structure, cb.fit(model, returns)._solution.problem.terms, values)
    ours = traced.call(lambda p, d: model.law("student-t").logp(returns.to_numpy(), p, d))
    scale = np.sqrt(variances(returns, *TRUTH.values()) * 3 / 5)
    np.testing.assert_allclose(ours[0], stats.t.logpdf(returns, 5, scale=scale))


@pytest.mark.parametrize("mean", ["zero", "constant"])
@pytest.mark.parametrize("law", ["normal", "student-t"])
def test_a_simulation_starts_and_stays_at_the_stationary_variance(mean, law):
    truth = TRUTH | ({"mu": 0} if mean == "constant" else {})
    squares = GARCH(mean=mean).simulate(truth, 5, law=law, replicates=40_000, seed=3).values ** 2
    assert (np.abs(squares.mean(axis=0) - 1) < 4 * stats.sem(squares)).all()


@pytest.mark.parametrize("mean", ["zero", "constant"])
@pytest.mark.parametrize("method", ["qle", "clse"])
def test_the_fit_follows_the_units(returns, mean, method):
    base = cb.fit(GARCH(mean=mean), returns, method)
    for unit in (1e-4, 100):
        fit = cb.fit(GARCH(mean=mean), returns * unit, method)
        factors = [{"omega": unit**2, "mu": unit}.get(name, 1) for name in fit.params.index]
        np.testing.assert_allclose(fit.params, base.params * factors, rtol=1e-5)
        np.testing.assert_allclose(fit.se(), base.se() * factors, rtol=1e-4)


@pytest.mark.parametrize("seed", range(6))
def test_white_noise_is_never_fitted_in_silence(seed):
    with pytest.warns(ClseBayesWarning) as caught:
        fit = cb.fit(GARCH(), np.random.default_rng(seed).normal(size=1000))
    text = " ".join(str(each.message) for each in caught)
    assert "betas are not identified" in text
    for name in fit.params.index[fit.params == 0]:
        assert fit.flags[name] == "on lower bound"
        assert f"{name!r} is on its lower bound" in text


def test_white_noise_whose_estimates_just_pass_the_test_is_still_judged_on_the_grid():
    y = np.random.default_rng(0).standard_t(8, (426, 300))[-1]
    with pytest.warns(ClseBayesWarning) as caught:
        cb.fit(GARCH(2, 2), y)
    assert any("no clear clustering" in str(each.message) for each in caught)


def test_weak_series_reach_the_best_of_many_optima():
    truth = {"omega": 0.15, "alpha1": 0.05, "beta1": 0.8}
    paths = GARCH().simulate(truth, 400, replicates=15, seed=4)
    for y, ours in zip(paths.values, cb.fit_many(GARCH(), paths).estimate.values, strict=True):
        bounds = [(1e-9, None), (0, None), (0, 1)]
        best = min(
            optimize.minimize(deviance, [0.8 * (1 - b), 0.2 * (1 - b), b], (y,), bounds=bounds).fun
            for b in (0.1, 0.6, 0.9, 0.98)
        )
        # A tenth of a unit of deviance is far below what the data can tell apart.
        assert deviance(ours, y) < best + 0.1


def test_the_clse_of_arch_is_a_regression_of_squares_and_carries_its_caution(returns):
    squares = returns.to_numpy() ** 2
    slope, level = np.polyfit(np.r_[squares.mean(), squares[:-1]], squares, 1)
    fit = cb.fit(ARCH(1), returns, "clse")
    np.testing.assert_allclose(fit.params, [level, slope], rtol=1e-7)
    assert any("eighth moments" in note for note in fit.notes)
    assert not cb.fit(ARCH(1), returns).notes


@pytest.mark.parametrize("mean", ["zero", "constant"])
def test_constant_returns_are_refused(mean):
    with pytest.raises(cb.ClseBayesError, match="constant"):
        cb.fit(GARCH(mean=mean), np.ones(50))


@pytest.mark.parametrize("options", [{"q": 0}, {"p": -1}, {"p": 1.5}, {"p": 10**9}, {"mean": "ar"}])
def test_wrong_arguments_are_refused(options):
    with pytest.raises(cb.ClseBayesError):
        GARCH(**options)
