"""`refit`: maximum likelihood, started at a least squares or quasi-likelihood estimate."""

from collections.abc import Mapping
from typing import Any

from clsebayes.errors import OptionError, check_count
from clsebayes.estimation.likelihood import choice
from clsebayes.estimation.likelihood.refitting import refit_quietly
from clsebayes.estimation.solution import Solution
from clsebayes.fitting.result import Fit, solution_of
from clsebayes.fitting.single import warn
from clsebayes.models.distributions.laws import Law
from clsebayes.models.refusals import Feature


def refit(
    fit: Fit,
    law: Law | str | None = None,
    *,
    start: Mapping[str, float] | str | None = None,
    fixed: Mapping[str, float] | None = None,
    max_iter: int = 500,
) -> Fit:
    """Estimate the parameters again by maximum likelihood, as section 1 of Jacob (2010) proposes.

    The likelihood is conditional on what `fit` conditions on, and keeps its observations, window,
    fixed parameters and bounds. The distribution's own parameters are estimated too, and listed
    last. Nuisance parameters are estimated with the rest; refit ``fit.given_nuisance()`` to fix
    them.

    Parameters
    ----------
    fit
        The `Fit` to start from.
    law
        A `Law`, or the name of one of the model's or of "normal", "student-t", "poisson" and
        "negative-binomial". None is the model's first. "auto" chooses by the BIC among the model's
        distributions, or the general ones if it lists none, and keeps the evidence in
        `Fit.law_evidence`.
    start
        Starting values by name in place of the estimates, or "model" for the model's own. After
        a CLSE whose weights are not 1 / V_k, the default tries the model's own start as well.
        A start that ends far below the likelihood of the estimates gives way to them.
    fixed
        More parameters to fix, of the model or of the distribution, by name.
    max_iter
        The limit on iterations for each of the solver's tries.

    Returns
    -------
    Fit
        A fit with `law` and `loglik`, whose `cov` may be "model" or "hessian", "opg", "robust", or
        "hc0" to "hc3", or "cluster".

    Raises
    ------
    ClseBayesError
        If the distribution has no `logp`, or rules out a value of the data.

    Warns
    -----
    ClseBayesWarning
        As `fit` does, and if the scores vary far more than the distribution allows.

    Examples
    --------
    Poisson offspring leave the estimate, 102 / 82, as it was. They fix the variance, so its error
    becomes sqrt(102) / 82.

    >>> import clsebayes as cb
    >>> first = cb.fit(cb.models.GaltonWatson(), [10, 12, 15, 21, 24, 30])
    >>> result = cb.refit(first, "poisson")
    >>> result.params.round(4).to_dict(), result.se().round(4).to_dict()
    ({'m': 1.2439}, {'m': 0.1232})
    """
    solution = solution_of(fit, "refit")
    solution.require(Feature.REFIT)
    if not (law is None or isinstance(law, Law | str)):
        raise OptionError(f"law must be a name, 'auto' or a Law, but it is {law!r:.80}.")
    check_count("max_iter", max_iter)
    if law == "auto":
        laws = choice.candidates(solution)

        def attempt(each: Law) -> Solution:
            own = {parameter.name for parameter in each.parameters}
            others = {parameter.name for other in laws for parameter in other.parameters} - own
            first, held = _without(start, others), _without(fixed, others)
            return refit_quietly(solution, each, first, held, max_iter)

        return warn(choice.choose(laws, attempt))
    if law is None and not fit.model.laws:
        raise OptionError(
            f"{fit.model.name} lists no law. Name one, such as law='normal' or law='poisson', or "
            "let the residuals choose with law='auto'."
        )
    return warn(refit_quietly(solution, fit.model.law(law), start, fixed, max_iter))


def _without(values: Any, names: set[str]) -> Any:
    if not hasattr(values, "items"):
        return values
    return {name: value for name, value in values.items() if name not in names}
