import numpy as np
import pandas as pd
import pytest
from scipy import optimize, stats

import clsebayes as cb
from clsebayes.errors import ClseBayesWarning, LimitError, ModelError, OptionError
from clsebayes.graph.scope import Past, Values
from clsebayes.models import (
    BevertonHolt,
    GaltonWatson,
    MultitypeGaltonWatson,
    Ricker,
    SizeDependent,
)

PATH = np.array([4, 7, 9, 16, 21, 35, 50, 81.0])


def mass(model, law, counts, parents, **values):
    p, past = Values(values), {"y": np.float64(parents)}
    d = Past(lambda name, lag: past[name])
    past["mu"] = model.mean(p, d)
    return np.exp(model.law(law).logp(np.asarray(counts, dtype=float), p, d))


@pytest.mark.parametrize(
    "offspring", ["poisson", "Geometric", "negative-binomial", [0.2, 0.1, 0.7]]
)
@pytest.mark.parametrize("method", ["clse", "qle"])
def test_every_offspring_law_gives_the_harris_estimator(offspring, method):
    fit = cb.fit(GaltonWatson(offspring), PATH, method)
    m = PATH[1:].sum() / PATH[:-1].sum()
    assert fit.params.to_dict() == pytest.approx({"m": m})
    assert fit.dispersion == pytest.approx(np.sum((PATH[1:] - m * PATH[:-1]) ** 2 / PATH[:-1]) / 6)


def test_the_chosen_law_comes_first():
    names = [law.name for law in GaltonWatson("geometric").laws]
    assert names == ["geometric", "poisson", "negative-binomial"]


@pytest.mark.parametrize(
    ("offspring", "values", "one"),
    [
        ("poisson", {}, stats.poisson(1.3).pmf),
        ("geometric", {}, stats.geom(1 / 2.3, loc=-1).pmf),
        ("negative-binomial", {"size": 2.5}, stats.nbinom(2.5, 2.5 / 3.8).pmf),
        ([0.2, 0.3, 0.5], {}, stats.rv_discrete(values=([0, 1, 2], [0.2, 0.3, 0.5])).pmf),
        ({1: 0.5, 2: 0.5}, {}, stats.bernoulli(0.3, loc=1).pmf),
        ([0.25, 0.5, 0.25], {}, stats.binom(2, 0.65).pmf),
    ],
)
@pytest.mark.parametrize("parents", [0, 1, 5])
def test_a_generation_is_the_sum_of_its_families(offspring, values, one, parents):
    counts, expected = np.arange(40), np.eye(40)[0]
    for _ in range(parents):
        expected = np.convolve(expected, one(counts))[:40]
    found = mass(GaltonWatson(offspring), None, counts, parents, m=1.3, **values)
    assert found == pytest.approx(expected, rel=1e-8, abs=1e-25)


@pytest.mark.parametrize(
    ("offspring", "law"),
    [
        ("geometric", stats.nbinom(1e9, 1 / 2.3)),
        ([0.25, 0.5, 0.25], stats.binom(2e9, 0.65)),
    ],
)
def test_a_billion_parents(offspring, law):
    counts = 1.3e9 + np.array([-6e4, 0, 2e4])
    found = mass(GaltonWatson(offspring), None, counts, 1e9, m=1.3)
    assert found == pytest.approx(law.pmf(counts), rel=1e-7)
    path = GaltonWatson(offspring).simulate({"m": 1.3}, 1, initial=10**9, seed=1)
    assert abs(path[1] - law.mean()) < 5 * law.std()


@pytest.mark.parametrize(
    ("offspring", "arrivals"),
    [("geometric", stats.nbinom(4, 1 / 1.5)), ([0.5, 0.5], stats.poisson(2))],
)
def test_arrivals_restart_an_empty_population(offspring, arrivals):
    model, counts = GaltonWatson(offspring, immigration=True), np.arange(20)
    found = mass(model, None, counts, 0, m=0.5, immigration=2.0)
    assert found == pytest.approx(arrivals.pmf(counts))


@pytest.mark.parametrize("method", ["clse", "qle"])
def test_the_conditioned_mean_leaves_out_the_step_to_extinction(method):
    model, path = GaltonWatson(conditioned=True), np.array([3, 2, 4, 1, 1, 2, 3, 1])
    with pytest.warns(ClseBayesWarning, match="extinct"):
        fit = cb.fit(model, [*path, 0, 0], method)
    assert fit.nobs == 7
    assert fit.params["m"] == pytest.approx(cb.fit(model, path, method).params["m"])
    if method == "qle":
        # The truncated Poisson law is an exponential family, so the QLE matches the total.
        m = optimize.brentq(
            lambda m: np.sum(path[1:] + m * path[:-1] / np.expm1(-m * path[:-1])), 0.1, 3
        )
        assert fit.params["m"] == pytest.approx(m)


def test_conditioning_removes_the_bias_of_paths_chosen_for_survival():
    paths = GaltonWatson().simulate({"m": 0.6}, 1, initial=2, replicates=1500, seed=1).to_numpy()
    alive = [path for path in paths if path[1]]
    fit = cb.fit(GaltonWatson(conditioned=True), alive)
    assert abs(fit.params["m"] - 0.6) < 4 * fit.se()["m"]
    assert cb.fit(GaltonWatson(), alive).params["m"] > 0.6 + 8 * fit.se()["m"]


def test_several_paths_share_the_mean_and_never_join():
    other = np.array([100, 140, 220, 300.0])
    m = (PATH[1:].sum() + other[1:].sum()) / (PATH[:-1].sum() + other[:-1].sum())
    table = pd.DataFrame({"y": [*PATH, *other], "colony": ["a"] * 8 + ["b"] * 4})
    for fit in (
        cb.fit(GaltonWatson(), [PATH, other]),
        cb.fit(GaltonWatson(), table, group="colony"),
    ):
        assert (fit.params["m"], fit.nobs) == pytest.approx((m, 10))


@pytest.mark.parametrize("beta", [-0.5, 0, 1])
@pytest.mark.parametrize("m", ["a + b / N", lambda p, size: p.a + p.b / size])
def test_size_dependence_has_the_weights_of_the_paper(m, beta):
    parents = PATH[:-1]
    root = parents ** -((1 + beta) / 2)
    expected = np.linalg.lstsq(np.column_stack([parents * root, root]), PATH[1:] * root)[0]
    fit = cb.fit(SizeDependent(m, {"a": 1, "b": 1}, beta=beta), PATH, "clse")
    assert fit.params.to_numpy() == pytest.approx(expected)


def test_an_offspring_mean_need_not_be_defined_after_extinction():
    model = SizeDependent("a / sqrt(N)", {"a": 1})
    with pytest.warns(ClseBayesWarning, match="extinct"):
        fit = cb.fit(model, [9, 4, 4, 1, 0, 0])
    assert fit.params["a"] == pytest.approx(9 / 8)
    assert model.simulate({"a": 0.1}, 20, initial=4, seed=1).iloc[-1] == 0


@pytest.mark.parametrize(
    ("family", "r"), [(BevertonHolt, 1.3), (BevertonHolt, 6), (Ricker, 0.3), (Ricker, 2.6)]
)
@pytest.mark.parametrize(("capacity", "initial"), [(300, 30), (1e9, 50), (1e4, 2e4)])
def test_own_starts_reach_the_optimum_near_the_truth(family, r, capacity, initial):
    truth = {"r": r, "K": capacity}
    paths = family().simulate(truth, 70, initial=initial, replicates=10, seed=1)
    own, helped = (cb.fit_many(family(), paths, start=each) for each in (None, truth))
    assert own["converged"].all()
    assert (abs(own["estimate"] - helped["estimate"]) < 1e-3 * helped["se"]).all()


def test_several_types_give_weighted_least_squares_for_each_type():
    model = MultitypeGaltonWatson(["young", "adult"])
    truth = {"m_young_young": 0.1, "m_young_adult": 0.6, "m_adult_young": 1.5, "m_adult_adult": 0.4}
    data = model.simulate(truth, 15, initial=[200, 5], seed=1)
    counts = data.to_numpy()
    root = counts[:-1].sum(axis=1, keepdims=True) ** -0.5
    expected = np.linalg.lstsq(counts[:-1] * root, counts[1:] * root)[0].ravel()
    assert cb.fit(model, data[["adult", "young"]], "clse").params.to_numpy() == pytest.approx(
        expected
    )
    twice = cb.fit(
        model,
        pd.concat([data.assign(path=1), data.assign(path=2)], ignore_index=True),
        "clse",
        group="path",
    )
    assert twice.params.to_numpy() == pytest.approx(expected)


@pytest.mark.parametrize(
    ("make", "error", "message"),
    [
        (lambda: GaltonWatson("poison"), OptionError, "Did you mean 'poisson'"),
        (lambda: GaltonWatson([0.5, 0.6]), OptionError, "sum to 1.1"),
        (lambda: GaltonWatson([1.5, -0.5]), OptionError, "from 0 up"),
        (lambda: GaltonWatson([0, 1]), OptionError, "one outcome"),
        (lambda: GaltonWatson(2), OptionError, "probabilities of"),
        (lambda: GaltonWatson({0: 0.5, 900: 0.5}), LimitError, "900"),
        (lambda: GaltonWatson(immigration=3.0), OptionError, "True or False"),
        (lambda: GaltonWatson(size=2), OptionError, "negative-binomial"),
        (lambda: GaltonWatson(immigration=True, conditioned=True), OptionError, "no extinction"),
        (lambda: GaltonWatson("negative-binomial", conditioned=True), OptionError, "size=2"),
        (lambda: SizeDependent("N * 2", {"N": 1}), ModelError, "population's size"),
        (lambda: Ricker(beta="one"), ModelError, "must be a number"),
        (lambda: MultitypeGaltonWatson(1), OptionError, "from 2 up"),
        (lambda: MultitypeGaltonWatson(400), LimitError, "400 types"),
    ],
)
def test_bad_statements_are_explained(make, error, message):
    with pytest.raises(error, match=message):
        make()
