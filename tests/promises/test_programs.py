"""A program written against release 0.1 keeps working, and gets the same numbers."""

import json
from importlib import import_module
from itertools import product
from pathlib import Path

import numpy as np
import pytest

pytestmark = pytest.mark.filterwarnings("ignore::clsebayes.errors.ClseBayesWarning")

NAMES, EXPORTS, COMMANDS, EXAMPLES, INTERVALS = (
    json.loads((Path(__file__).parent / "release_0_1" / f"{name}.json").read_text())
    for name in ("names", "exports", "commands", "examples", "intervals")
)
# Another path to the same optimum may end this many standard errors away.
CLOSE = 0.002
# These defaults gave wrong intervals, and the changelog says how to ask for the old ones.
CORRECTED = {
    *product(["conf_int", "summary", "derive", "test"], ["kind", "cov", "replicates"]),
    ("", "calibration"),
}


@pytest.mark.parametrize("module", EXPORTS)
def test_every_name_is_still_exported(module):
    found = import_module(module)
    assert set(EXPORTS[module]) <= set(found.__all__)
    assert all(hasattr(found, name) for name in EXPORTS[module])


@pytest.mark.parametrize("name", NAMES)
def test_every_call_that_worked_means_the_same(name, today):
    offered = today.surface(name)
    assert set(NAMES[name]) <= set(offered)
    for member, before in NAMES[name].items():
        now = offered[member]
        assert (before is None) == (now is None), member
        if before is None:
            continue
        positional = [each[:2] for each in before if "POSITIONAL" in each[1]]
        assert [each[:2] for each in now[: len(positional)]] == positional, member
        defaults = {argument: default for argument, _, default in now}
        for argument, _, default in before:
            assert argument in defaults, member
            if (member, argument) not in CORRECTED:
                assert default in (defaults[argument], "required"), (member, argument)
        required = [
            {x for x, kind, default in each if default == "required" and "VAR" not in kind}
            for each in (before, now)
        ]
        assert required[1] <= required[0], member


@pytest.mark.parametrize("command", COMMANDS)
def test_every_command_line_that_worked_means_the_same(command, today):
    before, now = COMMANDS[command], today.flags(command)
    assert set(before) <= set(now)
    for flag, each in now.items():
        old = before.get(flag, each | {"required": False})
        assert (each["switch"], each["default"]) == (old["switch"], old["default"]), flag
        assert each["required"] <= old["required"], flag
        assert each["repeats"] >= old["repeats"], flag


@pytest.mark.parametrize("name", EXAMPLES)
def test_a_seed_gives_the_same_path_and_the_path_the_same_fit(name, today):
    before, now = EXAMPLES[name], today.example(name)
    np.testing.assert_allclose(now["path"], before["path"], rtol=1e-9)
    assert now["names"] == before["names"]
    np.testing.assert_allclose(now["se"], before["se"], rtol=CLOSE)
    # A searched threshold has no standard error, and is a value of the series.
    allowed = np.nan_to_num(CLOSE * np.array(before["se"])) + 1e-9
    np.testing.assert_array_less(np.abs(np.subtract(now["estimate"], before["estimate"])), allowed)


def test_intervals_of_every_kind_are_the_same(today):
    for method, now in today.intervals().items():
        before = INTERVALS[method]
        for kind in ("se", "robust se"):
            np.testing.assert_allclose(now[kind], before[kind], rtol=CLOSE)
        for kind in ("estimate", "wald", "profile", "bootstrap"):
            shift = np.subtract(now[kind], before[kind]).reshape(len(before["se"]), -1)
            assert np.abs(shift.T / before["se"]).max() < 3 * CLOSE, (method, kind)
