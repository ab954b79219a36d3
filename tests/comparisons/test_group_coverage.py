"""The study of groups that differ runs, and its data are what it says."""

import numpy as np
import pytest

from comparisons import groups


def test_the_quick_form_gives_every_interval(capsys):
    groups.main(["--quick", "--only", "ar", "ar-grid", "branching-0.05", "curves-unequal"])
    head, _, *rows = (x for x in capsys.readouterr().out.splitlines() if x.startswith("|"))
    assert head.endswith("| Cluster | Random | Its spread | By site | By site, grid |")
    assert len(rows) == 3
    assert "|  |" not in rows[0]


def test_the_sites_are_stationary_with_the_stated_spread():
    sites = 20_000
    y = groups.autoregression(np.random.default_rng(1), sites=sites)["y"].to_numpy()
    expected = (0.1 / 0.5) ** 2 + 0.2**2 / 0.75
    variances = y.reshape(sites, -1).var(axis=0)[[0, -1]]
    assert variances == pytest.approx(expected, rel=4 * np.sqrt(2 / sites))
