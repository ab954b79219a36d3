"""Every pair of model parts and fit options is right in every operation, or is refused by name."""

import numba
import numpy as np
import pytest

import clsebayes as cb
from clsebayes.estimation.solver import algebra
from clsebayes.graph.backends import cache
from comparisons.pairs import __main__ as study
from comparisons.pairs.features import pairs
from comparisons.pairs.operations import FACTOR, SHIFT, Trial, examine

APPROXIMATE = {
    ("ARCH", "random"): "the variance reads errors from estimated effects, not from the true ones",
}
"""Pairs that must run and pass their checks, but are known to differ from the exact likelihood."""


@pytest.fixture
def _kernels_in_python(monkeypatch, tmp_path):
    """Run the source of each kernel as it stands, since to compile one takes seconds."""
    monkeypatch.setenv("CLSEBAYES_CACHE", str(tmp_path))
    monkeypatch.setattr(numba.config, "DISABLE_JIT", True)
    monkeypatch.setattr(cache, "_LOADED", {})
    monkeypatch.setattr(algebra, "_loop", algebra._loop.__wrapped__)  # later tests need it compiled


@pytest.mark.slow
@pytest.mark.parametrize("names", list(pairs()), ids=" with ".join)
def test_a_pair_is_right_or_refused(names, request):
    if "numba" in names:
        request.getfixturevalue("_kernels_in_python")
    outcome = examine(names)
    if names in APPROXIMATE:
        outcome.faults = {x: y for x, y in outcome.faults.items() if "oracle" not in str(y)}
    assert not outcome.faults
    assert len(names) == 2 or not outcome.refused


def test_the_oracle_notices_a_part_that_is_left_out():
    trial = Trial(("AR errors", "blank responses"))
    trial.model = Trial(("blank responses",)).case.model()
    assert list(trial.intervals())
    assert list(trial.checks())


def test_a_sampled_posterior_is_the_exact_likelihood():
    trial = Trial(("lag", "fixed"))
    draws = cb.sample(trial.result, chains=2, draws=1000, seed=1)["posterior"]
    for name in trial.of_mean:
        error = trial.oracle.se[name]
        assert abs(draws[name].mean() - trial.oracle.estimate[name]) < SHIFT * error
        assert abs(np.log(draws[name].std() / error)) < np.log(FACTOR)


def test_the_long_form_prints_its_table(capsys, monkeypatch):
    monkeypatch.setattr(study, "pairs", lambda: [("lag", "by"), ("by", "random"), ("by",)])
    study.main(["--replicates", "2", "--only", "by"])
    assert "| by | 3 |" in capsys.readouterr().out
