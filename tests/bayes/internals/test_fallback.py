"""With the undocumented parts of each package broken, sampling warns and is still right."""

import sys

import numpy as np
import pymc as pm
import pytensor.tensor as pt
import pytest
from scipy import stats

import clsebayes as cb
from clsebayes.bayes.graphs import density
from clsebayes.bayes.internals import distributions, recurrence
from clsebayes.graph.backends.recursions import Couplings


def hide_nutpies_model(monkeypatch):
    monkeypatch.setitem(sys.modules, "nutpie.compile_pymc", None)


def change_nutpies_trace(monkeypatch):
    monkeypatch.setattr("nutpie.sample", lambda *arguments, **options: object())


def hide_pytensors_cache(monkeypatch):
    import pytensor.link.numba.dispatch  # noqa: F401  (PyTensor itself still finds its parts)

    monkeypatch.setattr(density, "_CACHE", type(density._CACHE)())
    monkeypatch.setitem(sys.modules, "pytensor.link.numba.cache", None)


@pytest.mark.parametrize(
    ("breakage", "package"),
    [
        (hide_nutpies_model, "nutpie"),
        (change_nutpies_trace, "nutpie"),
        (hide_pytensors_cache, "PyTensor"),
    ],
)
def test_sampling_falls_back_to_pymc(breakage, package, monkeypatch, assert_follows):
    fit = cb.fit(cb.models.GaltonWatson(), [20, 24, 31, 35])
    breakage(monkeypatch)
    with pytest.warns(cb.ClseBayesWarning, match=f"version of {package}.*PyMC's own sampler"):
        tree = cb.sample(
            fit, "exact", priors={"m": pm.Gamma.dist(2, 1)}, chains=2, cores=1, seed=1, groups=()
        )
    assert tree.attrs["sampler"] == "pymc"
    assert_follows(tree, "m", stats.gamma(92, scale=1 / 76))


def test_a_prior_that_cannot_be_taken_apart_is_used_whole(monkeypatch):
    prior = pm.Gamma.dist(3, 2)
    with monkeypatch.context() as patch:
        patch.setattr(type(prior.owner.op), "dist_params", None)
        with pytest.warns(cb.ClseBayesWarning, match="version of PyMC"):
            family, numbers = distributions.take_apart(prior)
    found = pm.logp(family(*numbers), 1.3).eval(mode=distributions.UNCOMPILED)
    assert found == pytest.approx(stats.gamma.logpdf(1.3, 3, scale=0.5))


def test_a_recursion_runs_without_pytensors_numba_hooks(monkeypatch):
    monkeypatch.setitem(sys.modules, "pytensor.link.numba.dispatch.basic", None)
    recurrence._teach_numba.cache_clear()
    with pytest.warns(cb.ClseBayesWarning, match="recursions run uncompiled"):
        [path] = recurrence.linear(Couplings(1, ((0, 0, 1),)), [pt.full(4, 0.5)], [pt.ones(4)])
    np.testing.assert_allclose(path.eval(mode=distributions.UNCOMPILED), [1, 1.5, 1.75, 1.875])
