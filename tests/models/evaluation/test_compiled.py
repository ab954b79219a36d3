"""The compiled back end against the NumPy one, and its cache."""

import subprocess
import sys

import numpy as np
import pytest
from scipy import special

import clsebayes as cb
from clsebayes.data.series.replicates import as_replicates
from clsebayes.graph.backends import cache, scalars
from clsebayes.graph.functions import SLOPES
from clsebayes.models.catalogue import CATALOGUE
from clsebayes.models.evaluation import kernels, moments
from clsebayes.models.evaluation.terms import align


@pytest.mark.parametrize("name", CATALOGUE)
def test_both_back_ends_agree_on_every_built_in_model(name):
    entry = CATALOGUE[name]
    paths = entry.simulate(replicates=6, seed=1, n=min(entry.n, 300))
    plain, fast = (cb.fit_many(entry.build(), paths, backend=each) for each in ("numpy", "numba"))
    assert plain.converged.any()
    assert (plain.status == fast.status).all()
    # A searched threshold has no error, and must be the same value.
    allowed = 1e-5 * plain.se.fillna(0)
    assert not (abs(plain.estimate - fast.estimate) > allowed).any()
    np.testing.assert_allclose(fast.se, plain.se, rtol=1e-4)


def both(model, values, y, **columns):
    data = as_replicates(y, responses=["y"], covariates=list(columns), data=columns)
    work = (model._structure, align(model._structure, data), values, list(values))
    with np.errstate(all="ignore"):
        return moments.differentiate(*work)[:2], kernels.Kernels().differentiate(*work)[:2]


def test_every_allowed_function_has_the_same_value_and_slope():
    def mean(p, d):
        first, second = p.a * d.x, p.b + d.y[-1]
        smooth = sum(each(*(first, second)[: each.nin]) for each in SLOPES)
        either = (d.x > 0.5) + (d.y[-1] > 0.5)
        chosen = np.where(~(d.x > 0.3) & either, first, np.sign(second))
        return smooth + np.floor(3 * first) + chosen

    rng = np.random.default_rng(1)
    model = cb.Model(mean, parameters={"a": 1, "b": 1})
    values = {"a": rng.uniform(0.2, 0.9, (3, 1)), "b": rng.uniform(0.2, 2, (3, 1))}
    plain, fast = both(model, values, rng.random((3, 30)), x=rng.random(30))
    for expected, found in zip(plain, fast, strict=True):
        assert np.isfinite(expected).all()
        np.testing.assert_allclose(found, expected, rtol=1e-11)


def test_indicators_add_as_numbers_in_a_slope_and_as_numpy_adds_them_in_a_value():
    def mean(p, d):
        either = (d.x > 0) * (d.x < 9) + (d.z > 0)
        return p.a * (d.x > 0) + p.a * (d.z > 0) + p.b * either

    x, z = np.array([[-1.0, 1, -1, 1], [-1, -1, 1, 1]])
    values = {"a": np.array([[2.0]]), "b": np.array([[10.0]])}
    model = cb.Model(mean, parameters={"a": 1, "b": 1})
    for value, gradient in both(model, values, np.ones((1, 4)), x=x, z=z):
        assert value.ravel().tolist() == [0, 12, 12, 14]
        assert gradient[0, :, :, 0].tolist() == [[0, 1, 1, 2], [0, 1, 1, 1]]


@pytest.mark.parametrize("length", [1, 7, 8, 9, 23, 60])
def test_every_term_is_computed_whatever_is_left_after_whole_vectors(length):
    x = np.random.default_rng(length).normal(size=length)
    np.testing.assert_allclose(applied("exp(a * x)", x), np.exp(x), rtol=5e-16)


def test_a_slope_of_zero_times_infinity_is_zero():
    formula = "y ~ sqrt(a * x) + x^b + 1 / (1 + exp(900 * a))"
    model = cb.Model.from_formula(formula, {"a": 1, "b": 1})
    values = {"a": np.array([[2.0]]), "b": np.array([[0.5]])}
    _, (_, gradient) = both(model, values, np.ones((1, 2)), x=np.array([0.0, 2.0]))
    np.testing.assert_allclose(gradient[0, :, :, 0], [[0, 0.5], [0, np.sqrt(2) * np.log(2)]])


@np.errstate(all="ignore")
def test_the_written_out_functions_are_numpys_to_the_last_bits():
    rng = np.random.default_rng(4)
    edges = [0.0, 1.0, -1.0, 5e-324, 1e-310, 1.7e308, 709.7, 710, -745, -746]
    edges += [np.inf, -np.inf, np.nan]
    wide = np.exp(rng.uniform(-700, 700, 2000))
    x = np.concatenate([edges, rng.normal(1, 0.5, 2000), rng.uniform(-700, 700, 2000), wide])
    for text, expected in (("exp(a * x)", np.exp(x)), ("log(a * x)", np.log(x))):
        np.testing.assert_allclose(applied(text, x), expected, rtol=5e-16)
    for exponent in (-3.0, -0.7, 0.0, 0.3, 2.0, 5.0):
        some = x[np.isfinite(x)][:2000]
        np.testing.assert_allclose(applied("x^a", some, exponent), some**exponent, rtol=2e-13)


def applied(text, x, a=1.0):
    """Return the compiled value of an expression in x, which goes in as a varying parameter."""
    structure = cb.Model.from_formula(f"y ~ {text}", {"a": 1, "x": 1})._structure
    terms = align(structure, as_replicates(np.zeros((1, len(x))), responses=["y"]))
    return kernels.Kernels().differentiate(structure, terms, {"a": a, "x": x}, ())[0].ravel()


def test_digamma_is_scipys():
    for x in (-2.3, 0.01, 1.0, 11.9, 1e6):
        assert scalars.digamma(x) == pytest.approx(special.digamma(x), rel=1e-12)


def test_a_nonlinear_recursion_agrees_across_a_gap():
    model = cb.Model.from_formula("y ~ a * tanh(e[-1]) + b * sqrt(1 + mu[-2]^2)", {"a": 1, "b": 1})
    y = np.random.default_rng(2).normal(size=(2, 40))
    y[:, 17] = np.nan
    plain, fast = both(model, {"a": np.array([[0.4], [0.6]]), "b": np.array([[0.3]])}, y)
    for expected, found in zip(plain, fast, strict=True):
        np.testing.assert_allclose(found, expected, rtol=1e-9, atol=1e-12)


def line(factors):
    model = cb.Model(lambda p, d: factors[0] * p.a * d.x, parameters={"a": 1})
    x = np.arange(1.0, 9)
    y = 3 * x + np.random.default_rng(3).normal(size=8)
    return lambda: cb.fit(model, {"y": y, "x": x}, backend="numba").params["a"], x @ y / (x @ x)


def test_a_model_with_another_constant_is_not_served_from_the_cache():
    fitted, expected = line([1.0])
    assert fitted() == pytest.approx(expected)
    assert line([2.0])[0]() == pytest.approx(expected / 2)


def test_a_damaged_or_unwritable_cache_costs_only_a_compile(tmp_path, monkeypatch):
    def doubled(folder):
        monkeypatch.setenv("CLSEBAYES_CACHE", str(folder))
        monkeypatch.setattr(cache, "_LOADED", {})
        values = np.ones(1)
        cache.compiled("def kernel(x):\n    x[0] *= 2\n", "o1")(values)
        return values[0]

    assert doubled(tmp_path) == 2
    kept = list(tmp_path.rglob("*.nb[ci]"))
    assert kept
    for each in kept:
        each.write_bytes(b"")
    assert doubled(tmp_path) == 2
    assert all(each.stat().st_size for each in kept)
    # Zeros in the machine code leave a valid pickle, which would be loaded and run.
    (code,) = tmp_path.rglob("*.nbc")
    content = code.read_bytes()
    code.write_bytes(holed := content[:100] + bytes(400) + content[500:])
    assert doubled(tmp_path) == 2
    assert code.read_bytes() != holed
    written = code.stat().st_mtime_ns
    assert doubled(tmp_path) == 2
    assert code.stat().st_mtime_ns == written
    assert doubled(kept[0] / "below a file") == 2


def test_numpy_takes_over_with_a_warning_if_the_compiler_fails(monkeypatch):
    def broken(source, signature):
        raise RuntimeError("no compiler")

    monkeypatch.setattr(kernels, "compiled", broken)
    fitted, expected = line([1.0])
    with pytest.warns(cb.ClseBayesWarning, match="no compiler"):
        assert fitted() == pytest.approx(expected)


def test_threads_change_no_number():
    entry = CATALOGUE["beverton-holt"]
    paths = entry.simulate(replicates=25_000, seed=1)
    one, three = (cb.fit_many(entry.build(), paths, threads=each) for each in (1, 3))
    assert one.identical(three)


def test_only_a_large_job_loads_the_compiler():
    script = """
import sys, clsebayes as cb
model = cb.models.GaltonWatson()
paths = model.simulate({"m": 1.01}, 99, initial=500, replicates=5000, seed=1)
cb.fit(model, paths[0]).conf_int(kind="bootstrap", seed=1)
cb.fit_many(model, paths[:4999]), cb.fit_many(model, paths, backend="numpy")
print("numba" in sys.modules)
cb.fit_many(model, paths)
print("numba" in sys.modules)
"""
    assert subprocess.check_output([sys.executable, "-c", script], text=True).split() == [
        "False",
        "True",
    ]


def test_an_unknown_back_end_is_refused():
    with pytest.raises(cb.ClseBayesError, match="Did you mean 'numba'"):
        cb.fit(cb.models.GaltonWatson(), [3, 4, 6, 9], backend="nunba")
