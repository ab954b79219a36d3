"""What every built-in model must do. A new entry of the catalogue is tested by being there."""

from dataclasses import replace
from functools import cache, partial

import numpy as np
import pytest

import clsebayes as cb
from clsebayes.data.series.replicates import as_replicates
from clsebayes.graph.scope import Past, Values, present
from clsebayes.models.catalogue import CATALOGUE
from clsebayes.models.distributions.laws import stated_variance
from clsebayes.models.evaluation import moments
from clsebayes.models.evaluation.terms import align


def variant(name, truth=None, **options):
    entry = CATALOGUE[name]
    return replace(entry, build=partial(entry.build, **options), truth=truth or entry.truth)


TABLE = [0.3, 0.2, 0.4, 0.1]
ENTRIES = CATALOGUE | {
    "geometric": variant("galton-watson", offspring="geometric"),
    "table": variant("galton-watson", {"m": 1.3}, offspring=TABLE),
    "geometric arrivals": variant("galton-watson-immigration", offspring="geometric"),
    "table arrivals": variant("galton-watson-immigration", offspring=[0.6, 0, 0.4]),
    "conditioned table": variant("galton-watson-conditioned", offspring=TABLE),
    "conditioned size": variant("galton-watson-conditioned", offspring="negative-binomial", size=2),
    "unequal variances": variant("regression", variance_power=1),
    "beta": variant("ricker", beta=0.3),
    "inar lags": variant("inar", {"intercept": 2, "alpha1": 0.4, "alpha3": 0.3}, p=[1, 3]),
}
PATHS = 200
STEPS = 80
FORGOTTEN = 30
"""Terms after which a recursion no longer depends on its pre-sample rule."""

pytestmark = pytest.mark.parametrize("name", ENTRIES)


@cache
def simulated(name):
    entry = ENTRIES[name]
    model = entry.build()
    paths = entry.simulate(n=min(entry.n, STEPS), replicates=PATHS, seed=1)
    columns = dict(paths.data_vars) if hasattr(paths, "data_vars") else {model.response[0]: paths}
    responses = np.stack([columns.pop(each).to_numpy() for each in model.response], axis=-1)
    observations = as_replicates(
        responses, responses=model.response, covariates=model.covariates, data=columns
    )
    return model, align(model._structure, observations)


def values_for(name, law):
    own = {each.name: 3.0 if each.start is None else each.start for each in law.parameters}
    return own | {key: float(each) for key, each in ENTRIES[name].truth.items()}


def known_dispersion(model, values):
    return model.dispersion or values.get("dispersion")


def moments_of(model, terms, values):
    """Return the residuals, the means and the stated variances, on (path, term, response)."""
    traced, shape = moments.trace(model._structure, terms, values), (terms.replicates, len(terms))
    mean = moments.stack(traced.means(), *shape)
    variance = moments.stack(traced.call(lambda p, d: stated_variance(model._structure, d)), *shape)
    if variance.ndim == 4:
        variance = np.diagonal(variance, axis1=2, axis2=3)
    return moments.stack(list(terms.responses), *shape) - mean, mean, variance + 0 * mean


def assert_centred(values):
    """The paths are independent, so their sums give the Monte Carlo error."""
    sums = values.sum(axis=1)
    assert (np.abs(sums.mean(axis=0)) <= 4.5 * sums.std(axis=0) / np.sqrt(len(sums))).all()


def test_the_simulator_has_the_stated_moments(name):
    model, terms = simulated(name)
    values = values_for(name, model.law())
    first = FORGOTTEN if model._structure.remembered else 0
    residual, mean, variance = (each[:, first:] for each in moments_of(model, terms, values))
    alive = variance > 0
    assert not residual[~alive].any()
    standard = residual / np.sqrt(np.where(alive, variance, 1))
    assert_centred(standard)
    assert_centred(standard * (mean > np.median(mean, axis=(0, 1))))
    squares = standard**2
    if phi := known_dispersion(model, values):
        assert_centred(squares - phi * alive)
    large = mean > np.median(mean, axis=(0, 1))
    assert_centred((squares - squares.sum(axis=(0, 1)) / alive.sum(axis=(0, 1))) * alive * large)


def frozen_past(traced, terms, term, shape):
    """Return the past of one term of the first path, repeated in `shape`."""

    def read(series, lag):
        def at_term(value):
            if isinstance(value, list):
                return [at_term(each) for each in value]
            return np.full(shape, np.broadcast_to(value, (1, len(terms)))[0, term])

        return at_term(traced.read(series, lag))

    return Past(read)


def cells_for(draws, discrete, count):
    """Return the edges of cells that span the law; a cell of counts is centred on one."""
    if not discrete:
        low, middle, high = np.percentile(draws, [25, 50, 75])
        reach = 12 if count > 1000 else 3
        return middle + (high - low) * np.sinh(np.linspace(-reach, reach, count))
    reach = (25 if count > 1000 else 12) * draws.std()
    width = 2 * (reach // count) + 1
    return np.arange(max(0, draws.mean() - reach) // 1 - 0.5, draws.mean() + reach + 9, width)


def law_moments(model, law, p, past, rng):
    """Check a law's masses against its draws, and return each response's mean and variance."""
    count = 4000
    draws = present(law.draw(p, past((count, 1)), rng))
    draws = [each.ravel() for each in (draws if isinstance(draws, list) else [draws])]
    edges = [cells_for(each, law.discrete, 20_000 if len(draws) == 1 else 400) for each in draws]
    grid = [each.reshape(-1, 1) for each in np.meshgrid(*((e[1:] + e[:-1]) / 2 for e in edges))]
    volume = np.prod(np.meshgrid(*map(np.diff, edges)), axis=0).reshape(-1, 1)
    mass = volume * np.exp(law.logp(grid if len(grid) > 1 else grid[0], p, past((1, 1))))
    assert mass.sum() == pytest.approx(1, abs=1e-4), law.name
    found = []
    for z, drawn, own in zip(grid, draws, edges, strict=True):
        for edge in own[np.searchsorted(own, np.percentile(drawn, [9, 50, 91]))]:
            below = mass[z < edge].sum()
            error = np.sqrt(below * abs(1 - below) / count)
            assert abs(np.mean(drawn < edge) - below) <= 4.5 * error + 1 / count, law.name
        if law.untransformed:
            z = present(model.transform(Past(lambda series, lag, z=z: z)))
        mean = np.sum(mass * z) / mass.sum()
        found.append((mean, np.sum(mass * (z - mean) ** 2)))
    return found


def test_each_law_has_the_stated_moments_and_matches_its_draws(name):
    model, terms = simulated(name)
    terms, rng = terms.take(np.array([0])), np.random.default_rng(2)
    chosen = [1, len(terms) // 2, len(terms) - 1]
    # A caution on every fit says that the moments leave out a nuisance part.
    slack = 1e-2 if "qle" in model._traits.cautions else 1e-3
    for law in model.laws or [model.law()]:
        if law.logp is None:
            continue
        values = values_for(name, law)
        traced = moments.trace(model._structure, terms, values)
        pasts = [partial(frozen_past, traced, terms, term) for term in chosen]
        found = np.array([law_moments(model, law, Values(values), each, rng) for each in pasts])
        _, means, variances = (each[0, chosen] for each in moments_of(model, terms, values))
        assert (np.abs(found[..., 0] - means) < slack * np.sqrt(found[..., 1])).all(), law.name
        if law.name == model.law().name:
            ratios = found[..., 1] / variances
            expected = known_dispersion(model, values) or ratios[0]
            assert ratios / expected == pytest.approx(1, rel=slack)


def test_exact_derivatives_agree_with_differences(name):
    model, terms = simulated(name)
    terms = terms.take(np.array([0, 1]))

    def mass(traced, law):
        observed = [terms.inputs[each, 0] for each in model.response]
        z = observed if law.untransformed else list(terms.responses)
        return traced.call(lambda p, d: law.logp(z if len(z) > 1 else z[0], p, d))

    def variance(traced):
        value = traced.read("variance", 0)
        nested = len(model._structure.reads["variance"].shape) > 1
        return [each for row in value for each in row] if nested else value

    checks = [(model.law(), lambda traced: traced.means()), (model.law(), variance)]
    checks += [(law, partial(mass, law=law)) for law in model.laws if law.logp is not None]
    for law, output in checks:
        values = values_for(name, law)
        names = [each.name for each in (*model.parameters, *law.parameters) if not each.candidates]
        gradient = moments.differentiate(model._structure, terms, values, names, output)[1]
        for index, key in enumerate(names):
            step = 1e-6 * (abs(values[key]) or 1)
            up, down = (
                moments.differentiate(
                    model._structure, terms, values | {key: values[key] + h}, [], output
                )[0]
                for h in (step, -step)
            )
            slope = (up - down) / (2 * step)
            slack = 1e-5 * np.abs(slope).max() + 1e-12 * (1 + np.abs(up).max()) / step
            assert gradient[:, index] == pytest.approx(slope, abs=slack), (law.name, key)


def test_the_truth_is_recovered(name):
    entry = ENTRIES[name]
    model = entry.build()
    searched = [each.name for each in model.parameters if each.candidates]
    count = 3 if searched else 30
    paths = entry.simulate(replicates=count, seed=3)
    fits = cb.fit_many(model, paths)
    assert fits["converged"].all()
    for key in model.names:
        error = fits["estimate"].sel(parameter=key).to_numpy() - entry.truth[key]
        if key in searched:
            series = paths[model.response[0]] if hasattr(paths, "data_vars") else paths
            assert np.median(np.abs(error)) < 0.2 * float(series.std())
            continue
        pivot = error / fits["se"].sel(parameter=key).to_numpy()
        # The median of standard normal pivots has the error 1.25 / sqrt(count).
        assert abs(np.median(pivot)) < 4 * 1.25 / np.sqrt(count), key
        assert np.mean(np.abs(pivot) < 4) >= 0.9, key
