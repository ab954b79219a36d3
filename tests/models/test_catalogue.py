import runpy
from pathlib import Path

import pytest

from clsebayes import models
from clsebayes.errors import LimitError, OptionError
from clsebayes.models.catalogue import CATALOGUE, build, read_call


@pytest.mark.parametrize(
    ("text", "names"),
    [
        ("GaltonWatson", ("m",)),
        (" Galton_Watson ( Immigration = TRUE, ) ", ("m", "immigration")),
        ("PCR(M3)", ("K", "S", "alpha")),
        ("INAR(2)", ("intercept", "alpha1", "alpha2")),
        (
            "ingarch(1, [13], covariates=[Rain, 'a, b'])",
            ("intercept", "alpha1", "beta13", "Rain", "a, b"),
        ),
        ("size-dependent('a + b / N', start=[a, b])", ("a", "b")),
        ("size-dependent('1 + rate / N', start=rate)", ("rate",)),
    ],
)
def test_names_and_arguments_are_read(text, names):
    assert build(text).names == names


@pytest.mark.parametrize(
    "name",
    [
        each
        for each in models.__all__
        if each[0].isupper() and each not in ("PCR", "Renewal", "SizeDependent")
    ],
)
def test_a_name_means_what_the_function_of_that_name_does(name):
    assert build(name).description == getattr(models, name)().description


def test_values_keep_their_kinds():
    call = read_call("x(2, -1.5e3, negative-binomial, '7', none, table=(0.5, .5))")
    assert call == ("x", [2, -1500.0, "negative-binomial", "7", None], {"table": [0.5, 0.5]})
    assert build("galton-watson(offspring=geometric)").law().name == "geometric"
    assert len(build("garch(2,1)").names) == 4


@pytest.mark.parametrize(
    ("text", "error", "message"),
    [
        ("rickers", OptionError, "Did you mean 'ricker'"),
        ("galton-watson(ofspring=geometric)", OptionError, "Did you mean 'offspring'"),
        ("inar(2", OptionError, "out of place"),
        ("inar(2))", OptionError, "out of place"),
        ("inar(1 2)", OptionError, "out of place"),
        ("inar(1, 2)", OptionError, "too many"),
        ("inar(p=1, P=2)", OptionError, "twice"),
        ("ingarch(p=1, 2)", OptionError, "out of place"),
        ("inar(abs(2))", OptionError, "out of place"),
        ("inar(1e999)", OptionError, "too large"),
        ("inar(" + "[" * 50, OptionError, "out of place"),
        ("garch(1000000, 1)", LimitError, "past the limit"),
        ("inar(p=1000000)", LimitError, "past the limit"),
        (None, OptionError, "must be text"),
    ],
    ids=lambda value: str(value)[:30],
)
def test_bad_names_are_explained(text, error, message):
    with pytest.raises(error, match=message):
        build(text)


def test_the_coverage_table_has_a_row_for_each_setting(capsys):
    script = runpy.run_path(str(Path(__file__).parents[2] / "comparisons" / "family_coverage.py"))
    script["main"](["--quick"])
    lines = [line for line in capsys.readouterr().out.splitlines() if line.startswith("| ")]
    rows = [[cell.strip("* ") for cell in line.split("|")[1:-1]] for line in lines[1:]]
    assert {row[0] for row in rows} > set(CATALOGUE)
    assert sum(float(row[3]) for row in rows) / len(rows) > 85
