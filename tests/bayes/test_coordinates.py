"""The sampler's coordinates against their definition, their limit and finite differences."""

import numpy as np
import pytest

from clsebayes.bayes.coordinates import Coordinates, Softened

LOWER = np.array([-np.inf, 2.0, -np.inf, -1.0])
UPPER = np.array([np.inf, np.inf, 5.0, 3.0])
THETA = np.array([[-7.0, 2.001, 4.999, -0.999], [0.0, 3.0, 1.0, 0.5], [1e6, 900.0, -40.0, 2.999]])


@pytest.mark.parametrize("margin", [0.01, 1.0, 1e12])
def test_the_map_its_inverse_and_its_slope_agree(margin):
    own = Softened.within(LOWER, UPPER, np.full(4, margin))
    u = own.unconstrain(THETA)
    np.testing.assert_allclose(own.constrain(u), THETA, rtol=1e-12)
    differences = (own.constrain(u + 1e-4) - own.constrain(u - 1e-4)) / 2e-4
    np.testing.assert_allclose(own.slope(u), differences, rtol=1e-5)


def test_a_vast_margin_is_the_log_or_logit_and_a_narrow_one_is_a_line():
    vast = Softened.within(LOWER, UPPER, np.full(4, 1e12)).unconstrain(THETA)
    plain = Coordinates.within(LOWER, UPPER).unconstrain(THETA)
    np.testing.assert_allclose(np.diff(vast, axis=0), np.diff(plain, axis=0), rtol=1e-8)
    narrow = Softened.within(LOWER, UPPER, np.full(4, 0.01)).unconstrain(THETA[1])
    np.testing.assert_allclose(narrow, [0, 100, -400, 150])
