"""`Fit.limit_law`: intervals from a model's closed-form limit, beside those from the path."""

from operator import attrgetter

import numpy as np
import pandas as pd

from clsebayes.errors import OptionError, check_prob
from clsebayes.estimation import equations, residuals
from clsebayes.estimation.estimator import METHODS, choose_estimator
from clsebayes.estimation.findings import require_convergence
from clsebayes.estimation.solution import Solution
from clsebayes.graph.scope import Values
from clsebayes.inference.wald import wald_limits
from clsebayes.models.traits import Setting
from clsebayes.reporting.summary import Summary, cell


def limit_law(solution: Solution, prob: float) -> Summary:
    """Do the work of `Fit.limit_law`."""
    require_convergence(solution, "limit law")
    check_prob(prob)
    given, model = solution.second_stage or solution, solution.model
    problem, estimator = given.problem, given.problem.estimator
    if model._traits.limit_law is None:
        raise OptionError(
            f"{model.name} has no closed-form limit law: the paper gives those of Galton-Watson, "
            "M1 and M3. The intervals of conf_int hold more generally."
        )
    weighting = attrgetter("method", "weights", "by_variance")
    usual = [weighting(choose_estimator(model, method)) for method in METHODS]
    if solution.method != "mle" and weighting(estimator) not in usual:
        raise OptionError("The limit law holds for the model's own weights. Fit without others.")

    names, used = problem.mean_names, given.problem.used[0, :, 0]
    gradient = equations.mean_block(problem, given.point, names).gradient[0, :, :, 0][:, used]
    steps = problem.terms.observations.step[problem.terms.rows[used]]
    dispersion = float(residuals.noise(given)[1][0, 0])
    slopes = dict(zip(names, gradient, strict=True))
    limit = model._traits.limit_law(Setting(Values(given.values), dispersion, steps, slopes))

    estimate = np.array([given.values[name] for name in names])
    error = np.sqrt(np.diagonal(limit.covariance))
    lower, upper = wald_limits(estimate, error, np.inf, prob, problem.bounds(names))
    errors = dict(zip(solution.names, solution.standard_errors("model"), strict=True))
    columns = {"estimate": estimate, "se": error, "lower": lower, "upper": upper}
    table = pd.DataFrame(columns | {"model se": [errors[name] for name in names]}, list(names))
    notes = ["A limit law describes long paths. For inference, prefer the intervals of conf_int."]
    ratios = table["model se"] / table["se"]
    if (np.abs(ratios - 1) > 0.1).any():
        name = np.abs(np.log(ratios)).idxmax()
        notes.append(
            f"The limit is not reached: on this path the error of {name!r} is {ratios[name]:.3g} "
            "times what it gives."
        )
    if solution.second_stage is not None:
        notes.append("The law takes the nuisance as known, and the model's error does not.")
    facts = {"Law": limit.statement, **{key: cell(each) for key, each in limit.facts.items()}}
    facts["Intervals"] = f"{100 * prob:g}%, normal quantiles"
    return Summary(f"Limit law of {model.name} (Jacob 2010, section 8)", table, facts, tuple(notes))
