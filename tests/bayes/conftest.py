from functools import reduce
from operator import add

import numpy as np
import pytensor
import pytensor.tensor as pt
import pytest
from pytensor.compile.mode import Mode

import clsebayes as cb
from clsebayes.bayes.graphs.tensors import translate, without_arrays


@pytest.fixture(scope="session")
def in_pytensor():
    """Turn a log-likelihood into a function that gives its terms and score, compiling nothing."""

    def build(likelihood):
        form, arrays = without_arrays(reduce(add, likelihood.record()))
        inputs = {each.name: pt.dscalar() for each in likelihood.parameters}
        held = {x: pt.constant(y.item()) for x, y in likelihood.fixed.items() if y.size == 1}
        terms = translate(form, held | inputs, [pt.constant(each) for each in arrays])
        score = pytensor.grad(terms.sum(), list(inputs.values()), disconnected_inputs="ignore")
        with pytensor.config.change_flags(mode="FAST_COMPILE"):
            function = pytensor.function(
                list(inputs.values()),
                [terms, *score],
                mode=Mode("py", None),
                on_unused_input="ignore",
            )

        def evaluate(values):
            with np.errstate(all="ignore"), pytensor.config.change_flags(mode="FAST_COMPILE"):
                terms, *score = function(*(values[name] for name in inputs))
            return terms, np.array(score)

        return evaluate

    return build


@pytest.fixture(scope="session")
def assert_follows():
    """Check draws against a distribution, allowing four Monte Carlo errors at five quantiles."""

    def check(tree, name, reference):
        size = cb.diagnose(tree, [name]).table.loc[name, ["ess_bulk", "ess_tail"]].min()
        probs = np.array([0.025, 0.25, 0.5, 0.75, 0.975])
        found = reference.cdf(np.quantile(tree["posterior"][name], probs))
        np.testing.assert_array_less(np.abs(found - probs), 4 * np.sqrt(probs * (1 - probs) / size))

    return check
