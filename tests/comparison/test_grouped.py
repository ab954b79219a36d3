import numpy as np
import pytest
import xarray as xr

import clsebayes as cb
from clsebayes.errors import LimitError, OptionError

LINE = cb.Model.from_formula("y ~ a + b * x", {"a": 0, "b": 0})


@pytest.fixture(scope="module")
def plots():
    """Eight plots in two regions, numbered within each, with intercepts that differ."""
    rng, plot = np.random.default_rng(0), np.arange(8).repeat(5)
    x = rng.normal(size=40)
    y = 2 * rng.normal(size=8)[plot] + x + rng.normal(size=40)
    return {
        "region": np.array(["north", "south/east"])[plot // 4],
        "plot": plot % 4,
        "x": x,
        "y": y,
    }


def test_levels_and_spreads_are_compared_saved_and_reported(plots, tmp_path):
    options = {"group": ["region", "plot"], "by": {"b": "region"}, "random": "a"}
    result = cb.compare(LINE, plots, ["qle", "qle+cluster"], seed=1, **options)
    fit = cb.fit(LINE, plots, **options)
    names = ["a", "b[north]", "b[south/east]", "sd_a"]
    assert result.intervals["parameter"].values.tolist() == names
    for method, cov in (("qle", "model"), ("qle+cluster", "cluster")):
        found = result.intervals["interval"].sel(method=method)
        np.testing.assert_allclose(found, fit.conf_int(cov=cov))
    loaded = cb.load(result.save(tmp_path / "saved.nc"))
    xr.testing.assert_equal(loaded.intervals, result.intervals)
    assert loaded.facts["Groups"].startswith("8 by region, plot; random: a")
    assert "sd_a" in loaded.to_html(tmp_path / "report.html").read_text()


def test_a_fixed_value_holds_at_every_level(plots):
    by = {"a": "region", "b": "region"}
    result = cb.compare(LINE, plots, ["qle"], by=by, fixed={"b": 1}, start={"a": 1})
    means = (plots["y"] - plots["x"]).reshape(2, -1).mean(axis=1)
    np.testing.assert_allclose(result.intervals["estimate"][0], means)


def test_wrong_options_are_refused_before_any_method_runs(plots):
    with pytest.raises(OptionError, match="names of parameters"):
        cb.compare(LINE, plots, group="plot", random=3)
    with pytest.raises(LimitError, match="random="):
        cb.compare(LINE, {"x": np.arange(600), "y": np.ones(600)}, by={"a": "x"})
