"""Record what the second release saves and simulates, with the features that it added.

Run it with a checkout of that release first on the path, and name a new folder:

    PYTHONPATH=RELEASE python tests/promises/record_second.py tests/promises/second_release

The tests call the same functions on today's code. The recorded files are never made again.
"""

import json
import runpy
import sys
import warnings
from pathlib import Path

import numpy as np
import pandas as pd

import clsebayes as cb
from clsebayes import models
from clsebayes.models.catalogue import CATALOGUE

F = cb.Model.from_formula
SAVED_REPLICATES, ALL_REPLICATES = 3, 5
LAW_VALUES = {"size": 4.0, "df": 6.0, "dispersion": 1.5, "error_scale": 0.5}


def uniform(rng, rows):
    return rng.uniform(0.5, 3, rows)


def line(**options):
    return F("y ~ a + b * x", {"a": 1, "b": 1}, **options)


def decay():
    """Return a model of functions, with a state."""
    return cb.Model(
        lambda p, d: p.a + d.stock,
        lambda p, d: 1 + 0.1 * d.y[-1] ** 2,
        parameters={"a": 1.0, "keep": 0.4},
        bounds={"keep": (0, 1)},
        states={"stock": lambda p, d: p.keep * d.stock[-1] + d.x},
        presample={"stock": 0.0},
    )


def simulations():
    """Return by name a model, its true values, and the other arguments of `simulate`."""
    cases = {}
    for name, entry in CATALOGUE.items():
        model = entry.build()
        setting = {"n": min(entry.n, 40), "initial": entry.initial, "covariates": entry.covariates}
        cases[name] = model, entry.truth, setting
        cases[f"{name}, replicates"] = model, entry.truth, setting | {"replicates": 3}
        for law in model.laws[1:]:
            own = {each.name: LAW_VALUES[each.name] for each in law.parameters}
            cases[f"{name}, {law.name}"] = model, own | entry.truth, setting | {"law": law.name}

    curve, straight = {"n": 30, "covariates": {"x": uniform}}, {"a": 1, "b": 2}
    counts, series = {"n": 15, "initial": 20}, {"n": 30}
    ar, filtered = {"intercept": 1, "ar1": 0.6}, {"process_dispersion": 1}
    noisy = ar | filtered | {"observation_variance": 0.5}
    shares = F("y ~ 20 * expit(a - b * x)", straight, variance="mu * (1 - mu / 20)")
    sir = F(
        "y ~ I",
        {"beta": 0.45, "gamma": 0.15},
        states={
            "S": "S[-1] - beta * S[-1] * I[-1] / 1000",
            "I": "I[-1] + beta * S[-1] * I[-1] / 1000 - gamma * I[-1]",
        },
        presample={"S": 995, "I": 5},
    )
    return cases | {
        "AR(1) errors": (models.with_ar_errors(line()), straight | {"rho1": 0.6}, curve),
        "AR(2) errors, replicates": (
            models.with_ar_errors(line(), 2),
            straight | {"rho1": 0.5, "rho2": 0.2},
            curve | {"replicates": 3},
        ),
        "AR errors, variance": (
            models.with_ar_errors(line(variance="mu ** 2")),
            straight | {"rho1": 0.6, "dispersion": 0.01},
            curve,
        ),
        "AR errors, Student": (
            models.with_ar_errors(line()),
            straight | {"rho1": 0.6, "df": 5},
            curve | {"law": "student-t"},
        ),
        "AR errors, groups": (
            models.with_ar_errors(line()),
            straight | {"rho1": 0.6, "sd_a": 1},
            curve | {"groups": 3},
        ),
        "AR errors, GARCH": (
            models.with_ar_errors(models.GARCH(mean="constant")),
            {"mu": 0.1, "omega": 0.2, "alpha1": 0.3, "beta1": 0.5, "rho1": 0.4},
            series,
        ),
        "state space": (models.state_space(models.ARMAX(1, 0)), noisy, series),
        "state space, replicates": (
            models.state_space(models.ARMAX(1, 0)),
            noisy,
            series | {"replicates": 3},
        ),
        "state space, reporting": (
            models.state_space(models.GaltonWatson(), 0, reporting=0.6),
            {"m": 1.2} | filtered,
            counts,
        ),
        "state space, logarithm": (
            models.state_space(F("log(y) ~ a + b * log(y[-1])", straight), 0.04),
            {"a": 1, "b": 0.7, "process_dispersion": 0.05},
            counts,
        ),
        "observation error": (
            models.with_observation_error(models.ARMAX(1, 0), 0.5),
            ar | filtered,
            series,
        ),
        "product errors, Student": (
            models.with_product_errors(line()),
            straight | {"df": 6},
            curve | {"law": "student-t"},
        ),
        "truncated": (models.truncated(line(), 3, centre=4), straight, curve),
        "offspring table": (models.GaltonWatson([0.2, 0.3, 0.5]), {"m": 1.2}, counts),
        "geometric offspring": (models.GaltonWatson("geometric"), {"m": 1.2}, counts),
        "random effects": (line(), straight | {"sd_a": 1, "sd_b": 0.3}, curve | {"groups": 4}),
        "bounded random effect": (
            models.GaltonWatson(),
            {"m": 1.2, "sd_m": 0.1},
            counts | {"groups": 4},
        ),
        "gamma": (
            line(variance="mu ** 2"),
            straight | {"dispersion": 0.1},
            curve | {"law": "gamma"},
        ),
        "log-normal": (line(), straight, curve | {"law": "log-normal"}),
        "Poisson": (line(variance="mu"), straight, curve | {"law": "poisson"}),
        "negative binomial": (line(), straight | {"size": 3}, curve | {"law": "negative-binomial"}),
        "binomial": (shares, straight, curve | {"law": "binomial(20)"}),
        "functions": (decay(), {"a": 1, "keep": 0.5}, curve | {"initial": 1}),
        "states": (sir, {"beta": 0.5, "gamma": 0.2, "dispersion": 16}, series),
    }


def digest(data):
    """Return for each column its length, and sums that change with any value or with the order."""
    if hasattr(data, "dims"):
        columns = dict(data.data_vars) if hasattr(data, "data_vars") else {"values": data}
    else:
        columns = dict(pd.DataFrame(data).select_dtypes("number").items())
    sums = {}
    for name, column in columns.items():
        values = np.nan_to_num(np.asarray(column, dtype=float).ravel())
        weights = 2 + np.sin(np.arange(len(values)))
        sums[str(name)] = [len(values), float(values @ weights), float(np.abs(values).sum())]
    return sums


def simulated(model, truth, setting):
    return digest(model.simulate(truth, **setting, seed=7))


def slope_of_ends(data):
    return {"estimate": {"a": data["y"].median(), "keep": 0.5}}


def run_study(name, **options):
    """Run one of the saved studies."""
    curve = {"n": 20, "covariates": {"x": "uniform(0, 3)"}}
    settings = {
        "by": {
            "model": line(),
            "truth": {"a[low]": 1, "a[high]": 2, "b": 1},
            "n": 20,
            "covariates": {"x": "uniform(0, 3)", "dose": ["low", "high"] * 10},
            "by": {"a": "dose"},
            "methods": ["qle", {"method": "qle+robust", "fixed": {"b": 1}, "label": "known"}],
        },
        "random": curve
        | {
            "model": line(),
            "truth": {"a": 1, "b": 2, "sd_a": 1.5},
            "n": 6,
            "groups": 8,
            "methods": {"mixed": {"method": "qle", "random": "a"}, "pooled": "qle+cluster"},
        },
        "state_space": {
            "model": "armax(1, 0, observation_variance=0.25)",
            "truth": {"intercept": 1, "ar1": 0.6, "process_dispersion": 1},
            "n": 60,
            "methods": ["qle"],
        },
        "ar_errors": curve
        | {
            "model": models.with_ar_errors(line()),
            "truth": {"a": 1, "b": 2, "rho1": 0.5},
            "n": 40,
            "methods": {"with": "qle", "without": {"method": "qle", "model": line()}},
            "options": {"start": "truth", "max_iter": 200},
        },
        "functions": {
            "model": decay(),
            "truth": {"a": lambda rng: rng.uniform(1, 2), "keep": 0.5},
            "n": 40,
            "initial": 1,
            "covariates": {"x": uniform},
            "methods": ["clse", "qle", slope_of_ends],
            "options": {"weights": lambda d: 1 / (1 + d.x)},
        },
        "grid": {
            "model": "galton-watson",
            "truth": {"m": 1.1},
            "n": 10,
            "initial": 20,
            "methods": ["qle+grid", "qle+bootstrap"],
            "options": {"bootstrap": 99},
        },
    }
    return cb.run_study(**settings[name] | options, seed=2, workers=1, progress=False)


STUDIES = ("by", "random", "state_space", "ar_errors", "functions", "grid")
RESULTS = ("truth", "estimate", "se", "interval")


def comparisons():
    """Yield the name and the result of each saved comparison."""
    cases = simulations()

    def data(name):
        model, truth, setting = cases[name]
        return model, model.simulate(truth, **setting, seed=3)

    model, table = data("random effects")
    table = table.reset_index()
    yield "by", cb.compare(model, table, ["qle", "qle+robust"], by={"a": "group"}, seed=1)
    sampling = {"draws": 100, "chains": 2, "groups": []}
    mixed = {"group": "group", "random": "a", **sampling}
    yield "random", cb.compare(model, table, ["qle", "bayes-quasi"], **mixed, seed=1)
    for name in ("state space", "AR(1) errors", "functions"):
        label = name.replace("(1)", "").replace(" ", "_").lower()
        yield label, cb.compare(*data(name), ["clse", "qle", "qle+profile"], seed=1)
    yield "grid", cb.compare(*data("galton-watson"), ["qle", "qle+grid"], replicates=99, seed=1)


def contents(comparison):
    """Return all that a saved comparison holds, as plain values."""
    first = runpy.run_path(str(Path(__file__).parent / "record.py"))["contents"](comparison)
    wider = {f"sensitivity/{k}": x.values.tolist() for k, x in comparison.sensitivity.items()}
    return first | wider


def main(folder):
    def write(name, content):
        lines = (f" {json.dumps(key)}: {json.dumps(each)}" for key, each in content.items())
        (folder / name).write_text("{\n" + ",\n".join(lines) + "\n}\n")

    warnings.simplefilter("ignore", cb.ClseBayesWarning)
    (folder / "comparisons").mkdir(parents=True)
    write("simulations.json", {name: simulated(*case) for name, case in simulations().items()})
    whole = {}
    for name in STUDIES:
        out = folder / "studies" / name
        run_study(name, replicates=SAVED_REPLICATES, out=out)
        (out / ".study.lock").unlink(missing_ok=True)
        # As if the study had been stopped on its way to more replicates.
        header = json.loads((out / "study.json").read_text())
        (out / "study.json").write_text(json.dumps(header | {"replicates": ALL_REPLICATES}))
        study = run_study(name, replicates=ALL_REPLICATES)
        whole[name] = {each: study.replicates[each].values.tolist() for each in RESULTS}
        whole[name]["data"] = [digest(study.data(each)) for each in range(ALL_REPLICATES)]
    write("studies.json", whole)
    saved = {}
    for name, comparison in comparisons():
        comparison.save(folder / "comparisons" / f"{name}.nc")
        saved[name] = contents(comparison)
    write("comparisons.json", saved)


if __name__ == "__main__":
    main(Path(sys.argv[1]))
