import numpy as np
import pytest
from scipy import stats

import clsebayes as cb
from clsebayes.errors import ClseBayesError

AR = cb.Model.from_formula("y ~ c + b * y[-1]", {"c": 0, "b": 0})
LINE = cb.Model.from_formula("y ~ a + b * x", {"a": 0, "b": 0})
SITES = {"truth": {"c": 1, "b": 0.5, "sd_c": 0.5}, "n": 8, "groups": 5, "initial": 2}
QUIET = {"seed": 1, "workers": 1, "progress": False}


def result(study, method, replicate, scenario=0):
    return study.replicates.sel(method=method).isel(scenario=scenario, replicate=replicate)


def test_each_method_gives_what_fit_gives_on_the_same_groups():
    methods = {
        "common": "qle",
        "cluster": "qle+cluster",
        "random": {"method": "qle", "random": "c", "start": "truth"},
        "own": {"method": "qle", "by": {"c": "group"}},
    }
    study = cb.run_study(AR, **SITES, methods=methods, replicates=3, **QUIET)
    data = study.data(2)
    with pytest.warns(cb.ClseBayesWarning, match="biases"):
        own = cb.fit(AR, data, group="group", by={"c": "group"})
    expected = {
        "common": cb.fit(AR, data, group="group").conf_int(kind="wald"),
        "cluster": cb.fit(AR, data, group="group").conf_int(cov="cluster"),
        "random": cb.fit(AR, data, group="group", random="c").conf_int(),
        "own": own.conf_int(kind="wald"),
    }
    for method, limits in expected.items():
        found = result(study, method, 2)["interval"].sel(parameter=list(limits.index))
        np.testing.assert_allclose(found, limits, rtol=1e-3)


def test_a_groups_own_parameter_is_measured_against_its_own_value():
    truth, methods = (
        {"a": 3, "b": 1, "sd_a": 2, "dispersion": 1e-12},
        {"qle": {"by": {"a": "group"}}},
    )
    study = cb.run_study(
        LINE, truth, groups=4, covariates={"x": [0, 1, 2]}, methods=methods, replicates=4, **QUIET
    )
    found = study.replicates.sel(method="qle").isel(scenario=0)
    np.testing.assert_allclose(found["estimate"], found["truth"], atol=1e-4)
    assert found["truth"].sel(parameter="a[0]").std() > 0.1


def test_groups_that_differ_spoil_an_interval_as_in_plain_numpy():
    rng = np.random.default_rng(0)
    y = 2 * rng.normal(size=(5000, 2, 4, 1)) + rng.normal(size=(5000, 2, 4, 10))
    expected = np.mean(stats.ttest_ind(*y.reshape(-1, 2, 40).swapaxes(0, 1), axis=1).pvalue > 0.05)
    design = {"n": 10, "groups": 8, "covariates": {"x": [[0], [1]]}, "methods": "qle"}
    study = cb.run_study(LINE, {"a": 0, "b": 1, "sd_a": 2}, **design, replicates=1000, **QUIET)
    # The difference has a standard deviation of 0.017.
    assert study.measures["coverage"].sel(parameter="b").item() == pytest.approx(expected, abs=0.05)


def test_labels_make_levels_and_the_study_resumes(tmp_path):
    design = {
        "truth": {"a[new]": 5, "a[old]": 1, "b": 1, "dispersion": 1e-12},
        "groups": [4, 6],
        "covariates": {"arm": [["new"], ["old"]], "x": [0, 1, 2]},
        "by": {"a": "arm"},
        "methods": "qle",
        "options": {"fixed": {"b": 1}},
        "out": tmp_path,
    }
    cb.run_study(LINE, **design, replicates=2, **QUIET)
    study = cb.run_study(LINE, **design, replicates=3, **QUIET)
    assert study.scenarios["groups"].tolist() == [4, 6]
    assert study.data(0)["arm"].tolist() == (["new"] * 3 + ["old"] * 3) * 2
    np.testing.assert_allclose(result(study, "qle", 2, 1)["estimate"], [5, 1], atol=1e-4)
    with pytest.raises(ClseBayesError, match="another design"):
        cb.run_study(LINE, **design | {"groups": [4, 8]}, replicates=3, **QUIET)


def test_a_spread_that_is_not_given_is_zero_and_one_may_be_drawn():
    study = cb.run_study(
        AR,
        **SITES | {"truth": {"c": 1, "b": 0.5}},
        scenarios=[{}, {"truth": {"sd_c": lambda rng: rng.uniform(1, 2)}}],
        methods="qle",
        options={"random": "c"},
        replicates=2,
        **QUIET,
    )
    alike, drawn = study.replicates["truth"].sel(parameter="sd_c").values
    assert not alike.any()
    assert 1 < drawn.min() < drawn.max() < 2


@pytest.mark.parametrize(
    ("changes", "cause"),
    [
        ({"groups": None}, "Give their number"),
        ({"groups": None, "truth": {"c": 1, "b": 0}, "methods": "qle+cluster"}, "needs groups"),
        ({"options": {"random": "cc"}}, "Did you mean 'c'"),
        ({"options": {"by": {"c": "arm"}}}, "level of each row"),
        ({"options": {"by": {"c": "group"}}, "groups": 1000}, "random="),
        ({"covariates": {"group": 1}}, "Rename"),
        ({"groups": 10**5, "n": 1000}, "past the limit"),
    ],
)
def test_a_faulty_design_is_refused_before_the_work(changes, cause):
    with pytest.raises(ClseBayesError, match=cause):
        cb.run_study(AR, **SITES | changes, **QUIET)
