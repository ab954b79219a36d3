import numpy as np
import pytest

import clsebayes as cb
from clsebayes.comparison.methods import NAMES, parse_methods
from clsebayes.comparison.runner import Runner, seed_for
from clsebayes.comparison.settings import Settings

MODEL = cb.models.GaltonWatson(immigration=True)
DATA = MODEL.simulate({"m": 0.7, "immigration": 3}, n=80, initial=10, seed=1)


def run(names, seed=1, model=MODEL, data=DATA, prob=0.95, **options):
    runner = Runner(Settings(model, options, prob), data, seed)
    return {each.name: runner.run(each) for each in parse_methods(names)}


def test_names_are_read_in_any_case_and_once():
    assert [each.name for each in parse_methods(NAMES)] == list(NAMES)
    found = parse_methods(["QLE + Robust,bayes_quasi", "qle+robust"])
    assert [each.name for each in found] == ["qle+robust", "bayes-quasi"]


@pytest.mark.parametrize(
    ("names", "message"),
    [
        ("bayes-quasy", "Did you mean 'bayes-quasi'"),
        ("qle+robst", r"Did you mean 'qle\+robust'"),
        ("qle+curvature", r"qle takes one of \+robust"),
        ("bayes-exact+robust", r"takes one of \+curvature"),
        ([], "at least one method"),
        (3, "Unknown method '3'"),
    ],
)
def test_a_wrong_name_gets_the_nearest(names, message):
    with pytest.raises(cb.ClseBayesError, match=message):
        parse_methods(names)


def test_each_outcome_is_what_the_method_gives_alone():
    found = run("clse, qle+robust, qle+profile, mle", prob=0.9)
    qle, clse = cb.fit(MODEL, DATA), cb.fit(MODEL, DATA, "clse")
    for name, fit, kind, cov in [
        ("clse", clse, "wald", "model"),
        ("qle+robust", qle, "wald", "hc3"),
        ("qle+profile", qle, "profile", "model"),
        ("mle", cb.refit(qle), "wald", "model"),
    ]:
        outcome = found[name]
        assert outcome.status == "ok"
        assert outcome.seconds > 0
        np.testing.assert_allclose(outcome.estimate, fit.params)
        np.testing.assert_allclose(outcome.se, fit.se(cov))
        np.testing.assert_allclose(
            [outcome.lower, outcome.upper], fit.conf_int(0.9, kind, cov=cov).T
        )


def test_a_method_draws_the_same_numbers_whatever_else_runs():
    alone = run("qle+bootstrap", replicates=99)["qle+bootstrap"]
    among = run("clse+bootstrap, mle, qle+bootstrap", replicates=99)["qle+bootstrap"]
    other = run("qle+bootstrap", seed=2, replicates=99)["qle+bootstrap"]
    np.testing.assert_array_equal(alone.upper, among.upper)
    assert (alone.upper != other.upper).all()
    parents = [1, 2, *np.random.SeedSequence(1).spawn(2)]
    assert len({seed_for(seed, name) for seed in parents for name in NAMES}) == 4 * len(NAMES)


def test_weights_reach_the_clse_and_a_divisor_reaches_ee():
    found = run("clse, qle, ee", weights="none", divisor="y[-1] + 2")
    past, present = DATA.to_numpy()[:-1], DATA.to_numpy()[1:]
    np.testing.assert_allclose(found["clse"].estimate, np.polyfit(past, present, 1))
    np.testing.assert_allclose(
        found["ee"].estimate, np.polyfit(past, present, 1, w=(past + 2) ** -0.5)
    )
    np.testing.assert_allclose(found["qle"].estimate, cb.fit(MODEL, DATA).params)


def test_failures_are_outcomes_with_a_reason_and_no_numbers():
    stopped = run("qle, bayes-quasi", max_iter=1, start={"m": 0.01, "immigration": 90})
    fractions = run("qle, mle", data=DATA + 0.5)
    assert fractions["qle"].status == "ok"
    for outcome, reason in [
        (stopped["qle"], "did not converge"),
        (stopped["bayes-quasi"], "did not converge"),
        (fractions["mle"], "is for counts"),
        (run("clse", data=[1, -2, 3, 4])["clse"], "negative"),
    ]:
        assert outcome.status == "failed"
        assert reason in outcome.reason
        assert np.isnan([outcome.estimate, outcome.se, outcome.lower, outcome.upper]).all()


def test_an_error_in_a_users_law_is_a_failure_but_ctrl_c_is_not():
    def raising(error):
        def logp(z, p, d):
            raise error

        return cb.Law("own", logp=logp)

    assert run("mle", law=raising(RuntimeError("oops")))["mle"].reason == "RuntimeError: oops"
    with pytest.raises(KeyboardInterrupt):
        run("mle", law=raising(KeyboardInterrupt()))
