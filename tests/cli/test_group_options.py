import json
import re

import numpy as np
import pandas as pd
import pytest

import clsebayes as cb

LINE = ["--formula", "y ~ a + b * x", "--start", "a=0,b=0"]


@pytest.fixture
def plots(tmp_path):
    rng, plot = np.random.default_rng(0), np.arange(8).repeat(5)
    x = rng.normal(size=40)
    y = 3 * rng.normal(size=8)[plot] + x + rng.normal(size=40)
    region = np.array(["north", "south"])[plot // 4]
    pd.DataFrame({"region": region, "plot": plot % 4, "x": x, "y": y}).to_csv(
        tmp_path / "plots.csv", index=False
    )
    return tmp_path / "plots.csv"


def test_fit_takes_every_option_for_groups(command, plots):
    options = ["--group", "region,plot", "--by", "b=region", "--random", "a", "--cov", "cluster"]
    found = command("fit", plots, *LINE, *options, "--fixed", "b[north]=1", "--json")
    fit = cb.fit(
        cb.Model.from_formula("y ~ a + b * x", {"a": 0, "b": 0}),
        pd.read_csv(plots),
        group=["region", "plot"],
        by={"b": "region"},
        random="a",
        fixed={"b[north]": 1},
    )
    table = pd.DataFrame(json.loads(found.out)["parameters"]).T
    assert list(table.index) == ["a", "b[south]", "sd_a"]
    np.testing.assert_allclose(table[["lower", "upper"]], fit.conf_int(cov="cluster"), rtol=1e-6)
    shown = command("fit", plots, *LINE, *options, "--effects").out
    assert "south, 3" in shown
    assert "sd_a" in command("compare", plots, *LINE, *options[:6], "--methods", "qle").out


def test_advice_names_the_options_of_the_command(command, plots):
    said = " ".join(command("fit", plots, *LINE, "--group", "region,plot").out.split())
    assert "--random a, or use --cov cluster" in said
    assert "--random needs the groups" in command("fit", plots, *LINE, "--random", "a").err


def test_simulated_groups_are_fitted_and_studied(command, tmp_path):
    model, sites = ["--formula", "y ~ c + b * y[-1]"], tmp_path / "sites.csv"
    design = ["--param", "c=1,b=0.5,sd_c=2", "--n", 10, "--initial", 0, "--groups", 200]
    command("simulate", *model, *design, "--seed", 1, "--out", sites)
    options = ["--start", "c=0,b=0", "--group", "group", "--random", "c", "--json"]
    table = pd.DataFrame(json.loads(command("fit", sites, *model, *options).out)["parameters"]).T
    assert (abs(table["estimate"] - [1, 0.5, 2]) < 3.5 * table["se"]).all()

    (tmp_path / "study.toml").write_text(
        'model = "galton-watson"\nn = 8\ngroups = 5\ninitial = 50\nreplicates = 2\nseed = 1\n'
        'truth = {m = 1.1, sd_m = 0.1}\nmethods = ["qle+cluster", {method = "qle", random = "m"}]'
    )
    found = command("study", tmp_path / "study.toml", "--workers", 1)
    assert found.status == 0
    assert "sd_m" in found.out


def test_random_takes_blocks_and_factors(command, tmp_path):
    labels = {
        "x": list(range(6)) * 12,
        "day": list("pqrstu") * 12,
        "site": sorted([*range(12)] * 6),
    }
    pd.DataFrame(labels).to_csv(design := tmp_path / "design.csv", index=False)
    formula = ("--formula", "y ~ a + b * x", "--start", "a=1,b=2")
    truth = "sd_a[site]=2,sd_b[site]=1,corr_a_b[site]=0.5,sd_a[day]=1,dispersion=1"
    data = tmp_path / "data.csv"
    command(
        "simulate", *formula, "--param", truth, "--covariates", design, "--seed", "1", "--out", data
    )

    def names(*random):
        printed = command("fit", data, *formula, *random).out
        return re.findall(r"^((?:sd|corr)_\S+) ", printed, re.MULTILINE)

    assert names("--group", "site", "--random", "a,b") == ["sd_a", "sd_b", "corr_a_b"]
    assert names("--group", "site", "--random", "a", "--random", "b") == ["sd_a", "sd_b"]
    assert names("--group", "site", "--random", "a,b", "--fixed", "corr_a_b=0") == ["sd_a", "sd_b"]
    assert names("--random", "a=site", "--random", "a=day") == ["sd_a[site]", "sd_a[day]"]
