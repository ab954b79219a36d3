import base64
import html
import io
import os
import re
import shutil
import subprocess
from itertools import pairwise

import numpy as np
import pytest
from matplotlib import image
from scipy import stats

import clsebayes as cb

ODD = ["<img src=x onerror=alert(1)>", r"$\frac{$ & [bold]"]


@pytest.fixture(scope="module")
def odd():
    model = cb.Model(
        lambda p, d: p[ODD[0]] + p[ODD[1]] * d.y[-1],
        parameters=dict.fromkeys(ODD, 0.5),
        name="</title><script>document.title='run'</script>",
    )
    data = model.simulate(dict.fromkeys(ODD, 0.5), n=40, initial=1, seed=1)
    return cb.compare(model, data.rename("$_$ <i>"), "qle, clse+robust")


@pytest.fixture(scope="module")
def report(odd, tmp_path_factory):
    return odd.to_html(tmp_path_factory.mktemp("report") / "report.html")


def test_the_forest_draws_each_interval_on_its_own_row(saved):
    axis = saved.plot("forest", parameters="b").axes[0]
    labels = [each.get_text() for each in axis.get_yticklabels()]
    assert labels == ["qle", "qle+robust", "bayes-quasi", "mle (FAILED)"]
    bars = [line.get_xdata() for line in axis.lines if len(line.get_xdata()) == 2]
    np.testing.assert_allclose(bars, saved.intervals["interval"].sel(parameter="b"))


def test_the_asymptotic_density_lies_over_the_posteriors(saved):
    axis = saved.plot("density", parameters="b", methods=["qle", "bayes-quasi"]).axes[0]
    (x, asymptotic), (grid, density) = (line.get_data() for line in axis.lines)
    row = saved.intervals.sel(method="qle", parameter="b")
    np.testing.assert_allclose(asymptotic, stats.t.pdf(x, 38, row["estimate"], row["se"]))
    draws = saved.posteriors["bayes-quasi"]["posterior"]["b"].values
    assert np.trapezoid(density, grid) == pytest.approx(1, abs=0.01)
    assert np.trapezoid(grid * density, grid) == pytest.approx(draws.mean(), abs=0.03 * draws.std())
    assert axis.get_ylim()[1] > max(density.max(), asymptotic.max())
    assert axis.get_ylim()[1] < 1.2 * max(density.max(), asymptotic.max())


def test_an_ellipse_is_where_the_wald_statistic_is_critical(saved):
    points = np.array(saved.plot("pairs", methods="qle").axes[0].lines[0].get_data()).T
    row = saved.intervals.sel(method="qle")
    away = points - row["estimate"].values
    statistic = np.sum(away @ np.linalg.inv(row["covariance"].values) * away, axis=1)
    np.testing.assert_allclose(statistic, 2 * stats.f.ppf(0.95, 2, 38))


@pytest.mark.parametrize("noise", [1e-3, 0.3])
def test_twenty_parameters_of_any_size_have_distinct_ticks_that_do_not_touch(noise):
    rng = np.random.default_rng(1)
    sizes = np.append(10.0 ** np.arange(-9, 10), 1e8)
    x = rng.normal(size=(200, 20)) / sizes
    data = {f"x{at}": column for at, column in enumerate(x.T)}
    data["y"] = x @ sizes + noise * rng.normal(size=200)
    formula = "y ~ " + " + ".join(f"b{at} * x{at}" for at in range(20))
    model = cb.Model.from_formula(formula, {f"b{at}": each for at, each in enumerate(sizes)})
    figure = cb.compare(model, data, "qle, qle+robust").plot("forest")
    figure.canvas.draw()
    assert len(figure.axes) == 20
    for axis in figure.axes:
        low, high = axis.get_xlim()
        ticks = [each for each in axis.get_xticklabels() if low <= each.get_position()[0] <= high]
        assert len({each.get_text() for each in ticks}) == len(ticks) >= 2
        assert all(a.get_window_extent().x1 < b.get_window_extent().x0 for a, b in pairwise(ticks))


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"kind": "forrest"}, "Did you mean 'forest'"),
        ({"parameters": "c"}, "Unknown parameter 'c'"),
        ({"parameters": 3}, "Unknown parameter 3"),
        ({"methods": ["clse"]}, "Unknown method 'clse'"),
        ({"kind": "pairs", "parameters": "a"}, "needs two parameters"),
    ],
)
def test_a_plot_that_cannot_be_drawn_says_why(saved, options, message):
    with pytest.raises(cb.ClseBayesError, match=message):
        saved.plot(**options)


def test_the_report_is_self_contained_and_names_stay_text(odd, report):
    text = report.read_text()
    for page in (text, odd._repr_html_()):
        assert "<script" not in page
        assert "<img src=x" not in page
        assert all(name in html.unescape(page) for name in ODD)
    assert "<p>Data: $_$ <i>; 41 rows" in html.unescape(text)
    links = re.findall(r'(?:src|href)="([^"]*)"', text)
    pictures = [each for each in links if not each.startswith("#")]
    assert len(pictures) == 6
    for each in pictures:
        pixels = image.imread(
            io.BytesIO(base64.b64decode(each.removeprefix("data:image/png;base64,")))
        )
        assert pixels.std() > 0.02


def test_the_report_opens_in_a_browser(odd, report, tmp_path):
    browser = shutil.which("chromium") or shutil.which("chromium-browser")
    if browser is None:
        pytest.skip("there is no chromium on PATH")
    flags = [
        "--headless",
        "--disable-gpu",
        "--disable-quic",
        "--no-first-run",
        "--disable-background-networking",
        "--disable-component-update",
        "--disable-sync",
        f"--user-data-dir={tmp_path / 'profile'}",
        "--window-size=1100,2000",
        f"--screenshot={tmp_path / 'page.png'}",
        "--dump-dom",
        *["--no-sandbox"] * (hasattr(os, "geteuid") and os.geteuid() == 0),
    ]
    done = subprocess.run(
        [browser, *flags, report.as_uri()], capture_output=True, text=True, timeout=300
    )
    assert done.returncode == 0, done.stderr
    assert html.unescape(re.search("<title>(.*)</title>", done.stdout)[1]) == odd.summary().title
    headings = re.findall("<h2>(.*)</h2>", done.stdout)
    assert {"Verdict", "Intervals", "Fit and residuals", "Conditions"} <= set(headings)
    assert all(html.unescape(done.stdout).count(x) == 1 for x in odd.verdict.split(" Checked"))
    # Only the figures hold this amber, so the browser has decoded them.
    pixels = image.imread(tmp_path / "page.png")[..., :3]
    assert (np.abs(pixels - np.array([0xE6, 0x9F, 0x00]) / 255).max(axis=2) < 0.08).sum() > 100
