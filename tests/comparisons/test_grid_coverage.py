"""The study of grid intervals runs, and its data are what it says."""

import numpy as np
import pytest

import clsebayes as cb
from comparisons import grid_coverage


def test_the_quick_form_gives_every_interval(capsys):
    grid_coverage.main(["--quick", "--only", "ar-1-50", "t3-0.9-50"])
    rows = [line for line in capsys.readouterr().out.splitlines() if "-50 |" in line]
    assert len(rows) == 4
    assert all(row.endswith("| 0 | 0 |") for row in rows)


@pytest.mark.slow
@pytest.mark.parametrize("name", list(grid_coverage.SETTINGS))
def test_each_setting_can_be_fitted(name):
    setting = grid_coverage.SETTINGS[name]()
    fit = cb.fit(setting.model, setting.draw(np.random.default_rng(1)))
    assert np.isfinite(fit.derive([*setting.truth])["estimate"]).all()


def test_a_long_autoregression_has_the_stated_coefficients():
    setting = grid_coverage.autoregression([1.3, -0.32], 20_000)
    y = setting.draw(np.random.default_rng(1))
    design = np.column_stack([np.ones(len(y) - 2), y[1:-1], y[:-2]])
    errors = np.sqrt(np.linalg.inv(design.T @ design).diagonal())
    assert (np.abs(np.linalg.lstsq(design, y[2:])[0] - [0.2, 1.3, -0.32]) < 4 * errors).all()
