"""Every built-in model has the same moments in PyTensor as in NumPy, and the right modes."""

import warnings
from dataclasses import replace
from functools import cache

import numpy as np
import pytest

import clsebayes as cb
from clsebayes.bayes.likelihoods import choice
from clsebayes.bayes.likelihoods.summands import Part
from clsebayes.bayes.posterior import specify
from clsebayes.models.catalogue import CATALOGUE
from clsebayes.models.evaluation.moments import differentiate


@cache
def example(name, method="qle"):
    entry = CATALOGUE[name]
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", cb.ClseBayesWarning)
        return cb.fit(entry.build(), entry.simulate(seed=1, n=min(entry.n, 400)), method)


def leaves(value):
    return [x for each in value for x in leaves(each)] if isinstance(value, list) else [value]


@pytest.mark.parametrize("name", CATALOGUE)
def test_moments_and_derivatives_equal_numpys(name, in_pytensor):
    fit = example(name)
    base = choice.build(fit._solution, "quasi", None)
    terms = fit._solution.problem.terms
    rng = np.random.default_rng(0)

    def moments(trace):
        return [*trace.means(), *leaves(trace.read("variance", 0))]

    sizes = [np.abs(each).mean() or 1 for each in moments(fit._solution.trace())]
    weights = [rng.uniform(1, 2, (1, len(terms))) / size for size in sizes]

    def mixture(trace):
        return sum(w * each for w, each in zip(weights, moments(trace), strict=True))

    mixed = replace(base, parts=(Part(mixture, {}),))
    values, slopes = in_pytensor(mixed)(base.estimate)
    expected, gradient, _ = differentiate(
        fit.model._structure, terms, {**base.estimate, **base.fixed}, list(base.estimate), mixture
    )
    np.testing.assert_allclose(values, expected[0, base.counted, 0], rtol=1e-9, atol=1e-12)
    np.testing.assert_allclose(slopes, gradient[0][:, base.counted, 0].sum(axis=1), rtol=1e-7)


CASES = [
    (name, likelihood, law)
    for name, entry in CATALOGUE.items()
    for likelihood, law in [
        ("clse", None),
        ("quasi", None),
        *(("exact", each.name) for each in entry.build().laws),
        *([("gaussian", None)] if name in ("inar", "pcr-m3", "var", "arch") else []),
    ]
]


@pytest.mark.parametrize(("name", "likelihood", "law"), CASES)
def test_mode_under_flat_priors_is_the_estimate(name, likelihood, law, in_pytensor):
    posterior = specify(example(name), likelihood, None, None, law)
    built = posterior.likelihood
    expected = example(name, "clse") if likelihood == "clse" else example(name)
    if likelihood in ("exact", "gaussian"):
        expected = cb.Fit(built.solution)
    point = {
        key: expected._solution.values.get(key, value) for key, value in built.estimate.items()
    }
    evaluate = in_pytensor(built)
    _, score = evaluate(point)
    regular = [each for each in built.solution.precision.names if not expected.flags[each]]
    rows = [built.solution.precision.names.index(each) for each in regular]
    errors = np.sqrt(np.diag(built.spread()))[rows]
    slopes = dict(zip(point, score, strict=True))
    np.testing.assert_allclose([slopes[each] for each in regular] * errors, 0, atol=5e-3)

    highest = posterior.pointwise(np.array([list(point.values())])).sum()
    centre, root = posterior.start
    for z in np.random.default_rng(0).normal(size=(2, len(centre))):
        theta = posterior.coordinates.constrain(centre + 0.3 * root @ z)
        moved, _ = evaluate(dict(zip(posterior.names, theta, strict=True)))
        direct = built.pointwise(posterior.named(theta[None]))[0]
        np.testing.assert_allclose(moved, direct, rtol=1e-7, atol=1e-7)
        if likelihood == "clse" and "dispersion" in point:
            theta[-1] = point["dispersion"]
        assert not posterior.pointwise(theta[None]).sum() > highest + 1e-6
