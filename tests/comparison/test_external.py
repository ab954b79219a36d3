"""Posteriors made elsewhere, beside our own methods."""

import arviz
import numpy as np
import pandas as pd
import pytest
import xarray as xr

import clsebayes as cb
from clsebayes.cli import main

LINE = cb.Model.from_formula("y ~ a + b * x", {"a": 0, "b": 1})
DATA = pd.DataFrame({"x": np.linspace(-1, 1, 60), "arm": list("pq") * 30})
DATA["y"] = 1 + 2 * DATA["x"] + np.random.default_rng(1).normal(size=60)


def elsewhere(shift=0.0, diverged=0):
    fit, rng = cb.fit(LINE, DATA), np.random.default_rng(1)
    draws = {x: fit.params[x] + fit.se()[x] * (shift + rng.normal(size=(4, 1000))) for x in "ab"}
    draws["constant"] = np.ones((4, 1000))
    diverging = np.arange(4000).reshape(4, 1000) < diverged
    groups = {"posterior": draws, "sample_stats": {"diverging": diverging}}
    return xr.DataTree.from_dict(
        {
            x: xr.Dataset({y: (("chain", "draw"), z) for y, z in own.items()})
            for x, own in groups.items()
        }
    )


def compared(**options):
    return cb.compare(LINE, DATA, ["qle"], seed=1, sensitivity=False, **options)


def test_it_is_in_the_table_the_plots_the_report_and_the_saved_file(tmp_path):
    tree, label = elsewhere(), "my <b>$fit$"
    given = arviz.from_datatree(tree) if arviz.__version__ < "1" else tree
    result = compared(external={label: given})
    row, b = result.intervals.sel(method=label, parameter="b"), tree["posterior"]["b"]
    np.testing.assert_allclose(row["interval"], np.quantile(b, [0.025, 0.975]))
    assert (row["status"], row["divergences"]) == ("ok", 0)
    assert row["ess_bulk"] > 3000
    assert set(result.intervals["recommended"].values) == {"qle"}
    assert "unless you vouch" in result.verdict
    assert not result.findings
    loaded = cb.load(result.save(tmp_path / "saved.nc"))
    assert str(loaded) == str(result)
    np.testing.assert_array_equal(loaded.posteriors[label]["posterior"]["b"], b)
    assert r"my <b>\$fit\$" in [each.get_text() for each in loaded.plot().legends[0].texts]
    page = loaded.to_html(tmp_path / "report.html").read_text()
    assert "my &lt;b&gt;" in page
    assert "my <b>" not in page


def test_vouching_recommends_it_only_where_it_is_sound_and_has_draws():
    partial = elsewhere(shift=1.5)
    del partial["posterior"]["a"]
    with pytest.warns(cb.ClseBayesWarning, match="do not use the interval of bad.*3 transitions"):
        result = compared(external={"bad": elsewhere(diverged=3), "mine": partial}, vouch=True)
    assert result.intervals["recommended"].values.tolist() == ["qle", "mine"]
    assert result.intervals["flag"].sel(method="mine").values.tolist() == ["absent", ""]
    [finding] = [each for each in result.findings if each.cause == "external"]
    assert (finding.methods, finding.parameters) == (("mine",), ("b",))
    assert "1.5 standard errors higher" in finding.sentence


def test_vouching_holds_where_our_own_model_fails_its_checks():
    bent = DATA.assign(y=DATA["y"] + 10 * DATA["x"] ** 2)
    result = cb.compare(LINE, bent, ["qle"], external={"mine": elsewhere()}, vouch="mine", seed=1)
    assert result.verdict.startswith("No interval of ours can be trusted")
    assert set(result.intervals["recommended"].values) == {"mine"}


def test_levels_are_matched_by_their_coordinate():
    draws = np.random.default_rng(1).normal([5, 0], 0.1, (4, 500, 2))
    given = xr.Dataset({"a": (("chain", "draw", "arm"), draws)}, {"arm": ["q", "p"]})
    result = compared(by={"a": "arm"}, external={"mine": given})
    found = result.intervals["estimate"].sel(method="mine", parameter=["a[p]", "a[q]"])
    np.testing.assert_allclose(found, [0, 5], atol=0.02)
    assert not given["a"].attrs


def test_the_command_line_reads_a_file(tmp_path, capsys):
    elsewhere().to_netcdf(tmp_path / "trace.nc", engine="h5netcdf")
    DATA.to_csv(tmp_path / "data.csv", index=False)
    words = [
        "compare",
        str(tmp_path / "data.csv"),
        "--formula",
        "y ~ a + b * x",
        "--start",
        "a=0,b=1",
    ]
    words += ["--methods", "qle", "--external", f"mine={tmp_path / 'trace.nc'}", "--vouch", "mine"]
    with pytest.raises(SystemExit) as stopped:
        main(words)
    assert not stopped.value.code
    assert "Recommended: mine." in " ".join(capsys.readouterr().out.split())


def test_what_is_no_posterior_of_these_parameters_is_refused(tmp_path):
    tree = elsewhere()
    posterior = tree["posterior"].to_dataset()
    for options, cause in [
        ({"external": tree}, "Give each external posterior a label"),
        ({"external": {"QLE": tree}}, "names none of our methods"),
        ({"external": {"a/b": tree}}, "cannot label"),
        ({"external": {"mine": 3}}, "must be a DataTree"),
        ({"external": {"mine": tmp_path / "none.nc"}}, "Cannot read"),
        ({"external": {"mine": posterior.rename(a="A", b="B")}}, "none of the parameters"),
        ({"external": {"mine": posterior * np.nan}}, "no numbers"),
        ({"external": {"mine": tree}, "vouch": "min"}, "'mine'"),
    ]:
        with pytest.raises(cb.ClseBayesError, match=cause):
            compared(**options)
