"""Wrapped models, simulated intervals and groups, on workers and on resuming."""

from functools import partial

import pytest

import clsebayes as cb
from clsebayes.studies.execution import shipping
from clsebayes.studies.records import Task

AR = cb.Model.from_formula("y ~ c + b * y[-1]", {"c": 0.5, "b": 0.4})
LINE = cb.Model.from_formula("y ~ c + b * x", {"c": 0, "b": 1})


def design():
    """Build it anew each time, as a script that is run again would."""
    methods = {
        "hidden": {"method": "qle", "model": cb.models.state_space(AR, observation_variance=0.1)},
        "serial": {"method": "qle", "model": cb.models.with_ar_errors(LINE)},
        "grid": {"method": "qle+grid", "bootstrap": 49},
        "arms": {"method": "qle", "by": {"c": "arm"}},
        "sites": {"method": "qle", "random": "c"},
    }
    return {
        "model": AR,
        "truth": {"c": 1, "b": 0.5, "sd_c": 0.3},
        "targets": {"rho1": 0.5, "process_dispersion": 1},
        "n": 15,
        "groups": 4,
        "initial": 2,
        "covariates": {"x": "uniform(0, 3)", "arm": [["new"], ["old"]]},
        "methods": methods,
        "seed": 1,
    }


@pytest.mark.slow
def test_begun_here_and_extended_on_workers_equals_one_run(tmp_path, assert_same):
    whole = cb.run_study(**design(), replicates=3, workers=1)
    assert (whole.replicates["status"] == "ok").all()
    cb.run_study(**design(), replicates=1, workers=1, out=tmp_path)
    assert_same(cb.run_study(**design(), replicates=3, workers=2, out=tmp_path), whole)
    assert_same(cb.load(tmp_path), whole)

    changed = design()
    changed["methods"]["hidden"]["model"] = cb.models.state_space(AR, observation_variance=0.2)
    with pytest.raises(cb.ClseBayesError, match="another design"):
        cb.run_study(**changed, out=tmp_path)


@pytest.mark.parametrize(
    ("wrap", "truth"),
    [
        (partial(cb.models.state_space, observation_variance=0.1), {"process_dispersion": 1}),
        (cb.models.with_ar_errors, {"rho1": -0.3}),
    ],
)
def test_a_wrapped_generator_travels_and_resumes(wrap, truth, tmp_path, assert_same):
    def run(**options):
        values = {"c": 1, "b": 0.7, **truth}
        return cb.run_study(wrap(AR), values, 40, initial=2, methods="qle", seed=1, **options)

    run(replicates=2, out=tmp_path)
    whole = run(replicates=4)
    assert_same(run(replicates=4, out=tmp_path), whole)
    task = Task(0, whole._design.arms[0].batched, 0, 4)
    receipt = shipping.run(shipping.pack(whole._design), task)
    shipping.Examiner(whole._design).check(receipt)
    assert (receipt.records["estimate"] == whole.replicates["estimate"].values[0]).all()
