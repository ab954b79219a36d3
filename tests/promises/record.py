"""Record what a release offers and computes, for the tests that hold later code to it.

Run it with a checkout of the release first on the path, and name a new folder:

    PYTHONPATH=RELEASE python tests/promises/record.py tests/promises/release_0_1

The tests call the same functions on today's code. The recorded files are never made again.
"""

import dataclasses
import inspect
import json
import pkgutil
import sys
import warnings
from pathlib import Path

import numpy as np

import clsebayes as cb
from clsebayes.cli.app import app
from clsebayes.models.catalogue import CATALOGUE

# The constructors of other classes are internal.
BUILT_BY_USERS = ("Model", "Parameter", "Law", "Nuisance")
SAVED_REPLICATES = 6


def arguments(function):
    """Return the name, the kind and the default of each public argument."""

    def shown(default):
        if default is inspect.Parameter.empty:
            return "required"
        return "a function" if callable(default) else repr(default)

    return [
        [each.name, each.kind.name, shown(each.default)]
        for each in inspect.signature(function).parameters.values()
        if not each.name.startswith("_")
    ]


def surface(dotted):
    """Return the arguments of a public name, and of each of its members that is a method."""
    found = pkgutil.resolve_name(dotted)
    if not inspect.isclass(found):
        return {"": arguments(found)}
    members = {"": arguments(found)} if found.__name__ in BUILT_BY_USERS else {}
    fields = dataclasses.fields(found) if dataclasses.is_dataclass(found) else ()
    for name in sorted({*dir(found), *(each.name for each in fields)} - {*dir(Exception)}):
        if not name.startswith("_"):
            member = getattr(found, name, None)
            members[name] = (
                arguments(member) if inspect.isroutine(member) and callable(member) else None
            )
    return members


def flags(command):
    """Return what each flag and positional argument of a command takes."""
    positions = [each for each in app.commands[command].params if each.param_type_name != "option"]
    return {
        f"argument {positions.index(each)}" if each in positions else flag: {
            "required": each.required,
            "switch": getattr(each, "is_flag", False),
            "repeats": each.multiple,
            "default": each.default if isinstance(each.default, str | int | float) else None,
        }
        for each in app.commands[command].params
        for flag in each.opts
    }


def numbers(values):
    return np.asarray(values, dtype=float).ravel().tolist()


def example(name):
    """Return the end and the totals of a seeded path of a built-in model, and its fit."""
    entry = CATALOGUE[name]
    data = entry.simulate(seed=1)
    fit = cb.fit(entry.build(), data)
    return {
        "path": numbers(np.asarray(data)[-5:]) + numbers(np.nansum(data, axis=0)),
        "names": list(fit.names),
        "estimate": numbers(fit.params),
        "se": numbers(fit.se()),
    }


def growth():
    """Return a model, and a series that depends on no random numbers."""
    counts = [20, 31, 44, 71, 98, 139, 171, 236, 270, 331, 352, 418, 409, 463, 471, 455, 502, 480]
    return cb.models.BevertonHolt(), counts


def intervals():
    """Return estimates, and intervals of each kind."""
    model, counts = growth()
    found = {}
    for method in ("clse", "qle"):
        fit = cb.fit(model, counts, method=method)
        found[method] = {
            "estimate": numbers(fit.params),
            "se": numbers(fit.se()),
            "robust se": numbers(fit.se(cov="hc3")),
            "wald": numbers(fit.conf_int(kind="wald")),
            "profile": numbers(fit.conf_int(kind="profile")),
            "bootstrap": numbers(fit.conf_int(kind="bootstrap", seed=1, replicates=199)),
        }
    return found


def last_ratio(y, rng):
    return {"estimate": {"m": y.iloc[-1] / y.iloc[-2] + rng.normal(0, 0.01)}}


def run_study(name, **options):
    """Run one of the saved studies."""
    settings = {
        "built_in": {
            "model": "beverton-holt",
            "truth": {"r": 1.5, "K": 500},
            "n": [15, 25],
            "initial": 20,
            "methods": ["clse", "qle", "qle+profile", "mle"],
        },
        "formula": {
            "model": cb.Model.from_formula("y ~ a + b * y[-1] + c * x", {"a": 1, "b": 0, "c": 1}),
            "truth": {"a": "Uniform(0, 2)", "b": 0.5, "c": 1},
            "n": 40,
            "initial": 2,
            "covariates": {"x": "uniform(0, 3)"},
            "methods": ["clse+robust", {"method": "qle", "window": 30, "label": "recent"}],
        },
        "functions": {
            "model": cb.Model(
                lambda p, d: p.m * d.y[-1],
                lambda p, d: d.y[-1],
                parameters={"m": 1.0},
                laws="poisson",
            ),
            "truth": {"m": [1.2, 1.5]},
            "n": 8,
            "initial": 20,
            "methods": ["qle", last_ratio],
        },
    }
    return cb.run_study(**settings[name] | options, seed=1, workers=1, progress=False)


STUDIES = ("built_in", "formula", "functions")


def contents(comparison):
    """Return all that a saved comparison holds, as plain values."""
    conditions = comparison.conditions.to_dataset() if comparison.conditions else {}
    return {
        "verdict": comparison.verdict,
        "findings": [each.sentence for each in comparison.findings],
        "facts": dict(comparison.facts),
        "notes": list(comparison.notes),
        "checks": str(comparison.checks),
        **{f"intervals/{k}": x.values.tolist() for k, x in comparison.intervals.items()},
        **{f"conditions/{k}": x.values.tolist() for k, x in conditions.items()},
        **{
            f"posteriors/{method}/{name}": draws.values[:, -3:].tolist()
            for method, tree in comparison.posteriors.items()
            for name, draws in tree["posterior"].data_vars.items()
        },
    }


def main(folder):
    def write(name, content):
        lines = (f" {json.dumps(key)}: {json.dumps(each)}" for key, each in content.items())
        (folder / name).write_text("{\n" + ",\n".join(lines) + "\n}\n")

    warnings.simplefilter("ignore", cb.ClseBayesWarning)
    reference = (Path(cb.__file__).parents[1] / "docs/api.md").read_text().splitlines()
    write("names.json", {x[4:]: surface(x[4:]) for x in reference if x.startswith(":::")})
    modules = (cb, cb.models, cb.math, cb.qpcr)
    write("exports.json", {each.__name__: each.__all__ for each in modules})
    write("commands.json", {name: flags(name) for name in app.commands})
    write("examples.json", {name: example(name) for name in CATALOGUE})
    write("intervals.json", intervals())
    for name in STUDIES:
        run_study(name, replicates=SAVED_REPLICATES, out=folder / "studies" / name)
        (folder / "studies" / name / ".study.lock").unlink(missing_ok=True)
    longer = {name: run_study(name, replicates=2 * SAVED_REPLICATES) for name in STUDIES}
    write("studies.json", {k: x.replicates["estimate"].values.tolist() for k, x in longer.items()})
    methods = ["clse", "qle", "qle+profile", "mle", "bayes-quasi"]
    comparison = cb.compare(*growth(), methods, seed=1, draws=200, groups=[])
    comparison.save(folder / "comparison.nc")
    write("comparison.json", contents(comparison))


if __name__ == "__main__":
    main(Path(sys.argv[1]))
