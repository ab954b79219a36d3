import numpy as np
import pytest
from scipy import stats

import clsebayes as cb
from clsebayes.graph.scope import Past, Values
from clsebayes.models import PCR

TRUTH = {"K": 4e9, "S": 1e6, "C": 0.002, "alpha": 0.3}


@pytest.mark.parametrize("parents", [0, 1, 500, 1e9])
@pytest.mark.parametrize("variant", ["M1", "M2", "M3"])
def test_the_law_is_binomial_with_the_probability_of_the_paper(variant, parents):
    n = max(parents, 1e6)
    prob = {
        "M1": 4e9 / (4e9 + parents),
        "M2": 4e9 / (4e9 + n) * (1 + np.exp(-0.002 * (n / 1e6 - 1))) / 2,
        "M3": 4e9 / (4e9 + n) * (1 + 1e6**0.3 * n**-0.3) / 2,
    }[variant]
    copies = np.round(parents * prob) + np.array([-2, -1, 0, 1, 1e4])
    past = Past(lambda name, lag: np.float64(parents))
    found = PCR(variant).law().logp(parents + copies, Values(TRUTH), past)
    assert np.exp(found) == pytest.approx(stats.binom.pmf(copies, parents, prob), rel=1e-7)


@pytest.mark.parametrize("units", [1e-12, 1, 1e6])
@pytest.mark.parametrize(
    ("variant", "truth", "n", "initial"),
    [
        ("M1", {"K": 30}, 25, 1),
        ("M1", {"K": 1e12}, 45, 10),
        ("M2", {"K": 4e11, "C": 1.1, "S": 8e4}, 70, 5000),
        ("M2", {"K": 1e10, "C": 0.04, "S": 1.6e8}, 40, 10**6),
        ("M2", {"K": 1e5, "C": 0.5, "S": 2e4}, 25, 700),
        ("M3", {"K": 1.3e10, "S": 1.6e9, "alpha": 1.1}, 25, 2 * 10**8),
        ("M3", {"K": 1.3e10, "S": 2.5e10, "alpha": 1.0}, 70, 10**6),
        ("M3", {"K": 1e7, "S": 1e5, "alpha": 0.1}, 40, 3),
    ],
)
def test_own_starts_reach_the_optimum_near_the_truth(variant, truth, n, initial, units):
    model = PCR(variant)
    paths = units * model.simulate(truth, n, initial=initial, replicates=10, seed=1)
    start = {name: each * (units if name in "KS" else 1) for name, each in truth.items()}
    own, helped = (cb.fit_many(model, paths, start=each) for each in (None, start))
    assert own["converged"].all()
    same = (abs(own["estimate"] - helped["estimate"]) < 0.01 * helped["se"]).all("parameter")
    assert (same | (own["dispersion"] < helped["dispersion"])).all()
