import numpy as np
import pandas as pd
import pytest

import clsebayes as cb

GW = cb.models.GaltonWatson()
AR = cb.Model.from_formula("y ~ c + a * y[-1]", {"c": 0, "a": 0.5})
SIZES = GW.simulate({"m": 1.5}, 15, initial=10, seed=1).to_numpy()


def test_a_window_of_one_step_is_lotka_nagaev():
    assert cb.fit(GW, SIZES, window=1, dispersion=1.5).params["m"] == pytest.approx(
        SIZES[-1] / SIZES[-2]
    )
    path = cb.fit(GW, SIZES).estimate_path(window=1)
    np.testing.assert_allclose(path["estimate"][:, 0], SIZES[1:] / SIZES[:-1])


def test_the_expanding_path_is_harris_at_every_step():
    path = cb.fit(GW, SIZES, dispersion=1.5).estimate_path()
    parents = np.cumsum(SIZES[:-1])
    np.testing.assert_allclose(path["estimate"][:, 0], np.cumsum(SIZES[1:]) / parents)
    np.testing.assert_allclose(path["se"][:, 0], np.sqrt(1.5 / parents))


@pytest.mark.parametrize("window", [None, 20])
def test_each_point_is_the_fit_to_the_data_so_far(window):
    data = AR.simulate({"c": 1, "a": 0.5}, 60, initial=0, seed=1)
    data.index = pd.date_range("2020-01-01", periods=61, name="day")
    data.iloc[30] = np.nan
    path = cb.fit(AR, data).estimate_path(window, 0.9, cov="hc3")
    for day in data.index[[25, 40, 60]]:
        fit = cb.fit(AR, data[:day], window=window)
        np.testing.assert_allclose(
            path["interval"].sel(time=day), fit.conf_int(0.9, "wald", cov="hc3")
        )


def test_the_first_points_have_no_estimate_and_the_plot_shows_the_rest():
    fit = cb.fit(AR, AR.simulate({"c": 1, "a": 0.5}, 500, initial=0, seed=1))
    assert fit.estimate_path(every=1)["estimate"][:2].isnull().all()
    line = fit.plot_path().axes[1].lines[0]
    assert len(line.get_xdata()) <= 200
    assert (line.get_xdata()[-1], line.get_ydata()[-1]) == (500, pytest.approx(fit.params["a"]))


@pytest.mark.parametrize("options", [{"window": 0}, {"window": 99}, {"every": 1.5}, {"cov": "x"}])
def test_bad_options_are_refused(options):
    with pytest.raises(cb.ClseBayesError):
        cb.fit(GW, SIZES).estimate_path(**options)
