import io
import json
import os
import re
import signal
import subprocess
import sys
import warnings
from pathlib import Path

import numpy as np
import pandas as pd
import pytest

import clsebayes as cb
from clsebayes.cli.terminal import in_command_terms
from clsebayes.models.catalogue import CATALOGUE

COUNTS = [20, 26, 29, 41, 50, 58, 77, 90, 121, 140]
BRANCHING = ("--model", "galton-watson")
PROGRAM = [sys.executable, "-m", "clsebayes"]


@pytest.fixture
def counts(tmp_path):
    path = tmp_path / "counts.csv"
    pd.DataFrame({"year": range(2001, 2011), "count": COUNTS}).to_csv(path, index=False)
    return path


def harris(counts):
    return sum(counts[1:]) / sum(counts[:-1])


def estimates(finished):
    assert finished.status == 0, finished.err
    return {name: each["estimate"] for name, each in json.loads(finished.out)["parameters"].items()}


def test_json_has_exactly_the_promised_keys(command, counts):
    done = command(
        "fit", counts, *BRANCHING, "--method", "clse", "--cov", "hc3", "--prob", 0.9, "--json"
    )
    fit = cb.fit(cb.models.GaltonWatson(), COUNTS, "clse")
    lower, upper = fit.conf_int(0.9, cov="hc3").loc["m"]
    numbers = {"estimate": harris(COUNTS), "se": fit.se("hc3")["m"], "lower": lower, "upper": upper}
    assert json.loads(done.out) == {
        "method": "clse",
        "nobs": 9,
        "converged": True,
        "parameters": {"m": pytest.approx(numbers)},
    }


def test_a_missing_number_is_null_and_its_warning_is_one_sentence(command, counts):
    formula = ("--formula", "count ~ a * b * count[-1]", "--start", "a=1,b=2")
    done = command("fit", counts, *formula, "--json")
    assert json.loads(done.out, parse_constant=pytest.fail)["parameters"]["a"]["se"] is None
    text = command("fit", counts, *formula)
    assert (text.out + text.err).count("do not determine") == 1
    assert text.err.startswith("Warning: The data do not determine 'a', 'b'")
    assert text.status == 0


def test_not_converged_exits_1_with_no_estimate(command, counts):
    formula = ("--formula", "count ~ a * count[-1] ** b", "--start", "a=90", "--start", "b=-1")
    done = command("fit", counts, *formula, "--max-iter", 1, "--json")
    assert done.status == 1
    assert json.loads(done.out)["converged"] is False
    assert json.loads(done.out)["parameters"]["a"]["estimate"] is None
    assert "Raise --max-iter" in done.err
    assert command("compare", counts, *formula, "--max-iter", 1).status == 1


@pytest.mark.parametrize(
    ("options", "expected"),
    [
        ("--model galton-watson --window 4", harris(COUNTS[-5:])),
        ("--model galton-watson --window 2003:2006", harris(COUNTS[1:6])),
        ("--model galton-watson --window :2006", harris(COUNTS[:6])),
        ("--model galton-watson --bound m=:1.1", 1.1),
        ("--model galton-watson --method mle --law poisson", harris(COUNTS)),
        ("--model galton-watson --kind bootstrap --replicates 99 --seed 1", harris(COUNTS)),
        ("--model galton-watson --method qle+profile --dispersion 1", harris(COUNTS)),
        ("--formula count~m*count[-1] --start m=1 --variance mu", harris(COUNTS)),
        ("--formula count~m*count[-1] --start m=1 --instrument m=1", harris(COUNTS)),
        (
            "--formula count~m*count[-1] --start m=1 --method clse --weights 1/count[-1]",
            harris(COUNTS),
        ),
        ("--formula count~m+k*count[-1] --start m=1 --fixed k=1", (COUNTS[-1] - COUNTS[0]) / 9),
        ("--formula count~m*count[-1] --start m=2 --bound m=1.5:", 1.5),
    ],
)
def test_each_option_reaches_the_fit(command, counts, options, expected):
    assert estimates(command("fit", counts, *options.split(), "--json")) == {
        "m": pytest.approx(expected)
    }


@pytest.mark.parametrize("model", ["--formula count~m --start m=50", "--model inar(1)"])
def test_a_parameter_of_the_law_can_be_held(command, counts, model):
    options = (*model.split(), "--law", "negative-binomial", "--fixed", "size=2", "--json")
    if "inar" in model:
        options, terms = (*options, "--fixed", "alpha1=0"), COUNTS[1:]
    else:
        terms = COUNTS
    (found,) = json.loads(command("fit", counts, *options).out)["parameters"].values()
    mean = np.mean(terms)
    assert found["estimate"] == pytest.approx(mean)
    assert found["se"] == pytest.approx(np.sqrt((mean + mean**2 / 2) / len(terms)), rel=1e-4)


def test_the_readers_options_reach_it(command, tmp_path):
    rows = [
        f"0{day}/01/2024|{size}" for day, size in enumerate(["1,5", "2,5", "3", "-9", "5", "7"], 1)
    ]
    path = tmp_path / "odd.txt"
    path.write_bytes("\n".join(["a|b", "дата|масса", *rows, "Total|19"]).encode("cp1251"))
    options = "--header 2 --delimiter | --decimal , --dayfirst --encoding cp1251"
    options += " --missing -9 --totals drop"
    done = command(
        "fit",
        path,
        *BRANCHING,
        *options.split(),
        "--time",
        "дата",
        "--window",
        "2024-01-03..",
        "--json",
    )
    assert estimates(done) == {"m": pytest.approx((3 + 7) / (2.5 + 5))}


def test_every_option_that_a_message_names_exists(command):
    named = set()
    for path in Path(cb.__file__).with_name("data").rglob("*.py"):
        named |= set(re.findall(r" (--[a-z][a-z-]+)", path.read_text(encoding="utf-8")))
    assert {"--sheet", "--no-dayfirst", "--totals"} <= named
    for name in ("fit", "compare"):
        offered = re.sub(r"\x1b\[[0-9;]*m", "", command(name, "--help").out)
        assert named <= set(re.findall(r"--[a-z-]+", offered))


def test_messages_speak_of_options():
    text = "Use cov='hc3'. Read it with dayfirst=False / --no-dayfirst or group= / --group."
    assert in_command_terms(text) == "Use --cov hc3. Read it with --no-dayfirst or --group."
    text = "Give start={'r': 1.0}, initial=10, initial={'e': 1.0} or covariates={'x': ...}."
    expected = "Give --start r=1.0, --initial 10, --initial e=1.0 or --covariates FILE."
    assert in_command_terms(text) == expected


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        ("fit FILE", "either --model"),
        ("fit FILE --model galton-watson --formula y~a", "either --model"),
        ("fit FILE --model galton-wotson", "Did you mean 'galton-watson'"),
        ("fit absent.csv --model galton-watson", "absent.csv"),
        ("fit FILE --model galton-watson --response [bold]cuont", "[bold]cuont"),
        ("fit FILE --model galton-watson --variance mu", "goes with --formula"),
        ("fit FILE --model galton-watson --bound n=0:1", "Unknown parameter"),
        ("fit FILE --model galton-watson --bound m=1", "two ends"),
        ("fit FILE --model galton-watson --window soon", "--window takes"),
        ("fit FILE --model galton-watson --prob 95", "between 0 and 1"),
        ("fit FILE --model galton-watson --cov hc9", "Unknown covariance"),
        ("fit FILE --model galton-watson --method bayes-quasi", "clsebayes compare"),
        ("fit FILE --model galton-watson --method clse --law poisson", "--method mle"),
        ("fit FILE --formula count~r*count[-1]", "--start r=1.2"),
        ("fit FILE --formula count~r*count[-1] --start r=one", "must be a number"),
        ("fit FILE --formula count~r*count[-1] --start r", "a name and a value"),
        ("fit FILE --formula count~r* --start r=1", "r*"),
        ("compare FILE --model galton-watson --methods qle,bayes-quasy", "Did you mean"),
        ("compare FILE --model galton-watson --response size", "size"),
        ("compare FILE --model galton-watson --out FILE", "not a folder"),
        ("compare FILE --model galton-watson --draws 0", "draws"),
        ("fit FILE --model galton-watson --kind wald --replicates 99", "goes with --kind"),
        ("fit FILE --model galton-watson --method qle+grid --kind profile", "Give only one"),
        ("compare FILE --model galton-watson --methods qle --law poisson", "--law would have no"),
        ("compare --decimal ,", "none is given"),
        ("compare-models FILE --model ricker --model inar --variance mu", "goes with --formula"),
        ("compare-models FILE --model ricker --model inar --start K=-1", "ricker: "),
        ("compare FILE", "either --model"),
        ("compare --formula y~a --start a=1", "needs a FILE"),
        ("simulate --model galton-watson --param m=-1", "lower bound"),
        ("simulate --model galton-watson --n 500 --seed 1", "step"),
        ("simulate --model regression --covariates FILE --out FILE", "overwrite the input"),
        ("models nothing-like-it", "Unknown model"),
    ],
)
def test_bad_input_exits_2_with_a_message(command, counts, arguments, message):
    before = counts.read_bytes()
    done = command(*(counts if each == "FILE" else each for each in arguments.split()))
    assert (done.status, done.out) == (2, "")
    assert done.err.startswith("Error: ")
    assert message in done.err
    assert counts.read_bytes() == before


def test_simulated_paths_can_be_fitted_again(command, tmp_path):
    path = tmp_path / "paths.csv"
    options = ("--param", "m=1.2", "--n", 8, "--initial", 50, "--replicates", 3, "--seed", 1)
    assert command("simulate", *BRANCHING, *options, "--out", path).status == 0
    paths = (
        cb.models.GaltonWatson().simulate({"m": 1.2}, 8, initial=50, replicates=3, seed=1).values
    )
    np.testing.assert_array_equal(pd.read_csv(path)["y"], paths.ravel())
    done = command("fit", path, *BRANCHING, "--group", "replicate", "--json")
    assert estimates(done) == {"m": pytest.approx(paths[:, 1:].sum() / paths[:, :-1].sum())}


def test_a_formula_is_simulated_over_a_file_of_covariates(command, counts):
    formula = ("--formula", "y ~ b * count", "--start", "b=2", "--param", "dispersion=1e-12")
    done = command("simulate", *formula, "--covariates", counts)
    np.testing.assert_allclose(
        pd.read_csv(io.StringIO(done.out))["y"], 2 * np.array(COUNTS), atol=1e-4
    )
    again = command("simulate", *formula, "--covariates", counts, *done.err.split()[:2])
    assert again.out == done.out


def test_doubtful_covariates_are_refused_as_in_a_fit(command, tmp_path):
    path = tmp_path / "doses.csv"
    path.write_text("t;x\n1;1.234\n2;2.500\n")
    options = ("--formula", "y ~ b * x", "--start", "b=2", "--covariates", path, "--seed", 1)
    done = command("simulate", *options)
    assert done.status == 2
    assert "could be 1.234 or 1234" in done.err
    done = command("simulate", *options, "--decimal", ",")
    assert pd.read_csv(io.StringIO(done.out))["x"].tolist() == [1234, 2500]


@pytest.mark.parametrize("name", CATALOGUE)
def test_each_model_is_described_and_its_example_fits_from_a_file(command, tmp_path, name):
    assert f"{name}  " in command("models").out
    described, path = command("models", name).out, tmp_path / "example.csv"
    assert command("simulate", "--model", name, "--seed", 1, "--out", path).status == 0
    found = estimates(command("fit", path, "--model", name, "--json"))
    assert all(each in described for each in found)
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", cb.ClseBayesWarning)
        expected = cb.fit(CATALOGUE[name].build(), CATALOGUE[name].simulate(seed=1))
    assert found == pytest.approx(expected.params.to_dict(), rel=1e-6)


def test_compare_runs_the_example_and_never_overwrites_its_input(command, tmp_path):
    done = command("compare", "--methods", "clse,qle")
    assert (done.status, done.err) == (0, "")
    assert "PCR M3" in done.out
    assert "simulated with K = 1e+08" in done.out
    source = tmp_path / "intervals.csv"
    source.write_text("y\n1\n2\n4\n7\n")
    assert "overwrite the input" in command("compare", source, *BRANCHING, "--out", tmp_path).err


def test_the_whooping_crane_end_to_end(command, reference_data, reference_values, tmp_path):
    file, out = reference_data / "populations/whooping_crane.csv", tmp_path / "results"
    options = ("--response", "count", "--time", "year", "--seed", 1, "--out", out)
    done = command("compare", file, *BRANCHING, *options)
    assert done.status == 0
    names = {"comparison.nc", "comparison.png", "intervals.csv", "report.html"}
    assert {each.name for each in out.iterdir()} == names
    assert (out / "comparison.png").read_bytes().startswith(b"\x89PNG")
    table = pd.read_csv(out / "intervals.csv", index_col="method")
    m = reference_values["whooping_crane"]["computed"]["harris_mean"]
    assert table.loc["clse", "estimate"] == pytest.approx(m, rel=1e-10)
    assert list(table.index[table["r_hat"] < 1.01]) == [
        "bayes-quasi",
        "bayes-quasi+curvature",
        "bayes-exact",
    ]
    assert (table["lower"] < m).all()
    assert (table["upper"] > m).all()
    # The counts vary about a third as much as Poisson offspring would make them.
    assert "law 'poisson' does not fit" in " ".join(done.out.split())
    assert done.out.strip() == str(cb.load(out / "comparison.nc"))


def test_fit_reads_standard_input_and_imports_nothing_slow(counts):
    done = subprocess.run(
        [sys.executable, "-X", "importtime", *PROGRAM[1:], "fit", "-", *BRANCHING],
        input=counts.read_text(),
        capture_output=True,
        text=True,
    )
    assert f"{harris(COUNTS):.3f}"[:-1] in done.stdout
    imported = {line.split("|")[-1].strip() for line in done.stderr.splitlines()}
    assert "pandas" in imported
    assert not imported & {"pymc", "pytensor", "xarray", "matplotlib", "scipy.stats", "jinja2"}
    assert "scipy.interpolate" not in imported


@pytest.mark.skipif(os.name != "posix", reason="needs POSIX signals")
def test_ctrl_c_leaves_no_traceback_and_no_file(tmp_path):
    with subprocess.Popen(
        [*PROGRAM, "compare", "-", *BRANCHING, "--out", tmp_path / "out"],
        stdin=subprocess.PIPE,
        stderr=subprocess.PIPE,
        preexec_fn=lambda: signal.signal(signal.SIGINT, signal.SIG_DFL),
    ) as process:
        # More than a pipe holds, so this returns only once the command is at work.
        process.stdin.write(b"1\n" * 500_000)
        process.stdin.flush()
        process.send_signal(signal.SIGINT)
        assert process.communicate()[1] == b"Interrupted.\n"
    assert process.returncode == 130
    assert not list(tmp_path.iterdir())


def test_a_study_with_no_estimate_exits_1(command, tmp_path):
    spec = tmp_path / "study.toml"
    spec.write_text(
        'model = "galton-watson"\ntruth = {m = 1}\nn = 5\ninitial = 0\nreplicates = 3\nseed = 1\n'
    )
    done = command("study", spec, "--workers", 1)
    assert done.status == 1
    assert "No replicate gave an estimate" in done.err


def test_a_dash_as_the_output_of_simulate_is_standard_output(command, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    plain = command("simulate", *BRANCHING, "--seed", 1)
    assert command("simulate", *BRANCHING, "--seed", 1, "--out", "-") == plain
    assert not list(tmp_path.iterdir())
