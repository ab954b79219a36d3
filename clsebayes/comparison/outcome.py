"""What one method gave on one data set, in the same form for a fit, a posterior and a failure."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field, replace
from typing import Any

import numpy as np

from clsebayes.bayes.diagnostics import FROM_PRIOR, Diagnosis, credible_interval
from clsebayes.comparison.methods import DIAGNOSTICS, FAILED, OK, UNSOUND, Method
from clsebayes.errors import ClseBayesError
from clsebayes.estimation import findings
from clsebayes.estimation.flags import flags_of
from clsebayes.fitting.result import Fit, solution_of
from clsebayes.inference.draws import draws_of
from clsebayes.inference.intervals import PLANNED
from clsebayes.models.evaluation.terms import Array

NUMBERS = ("estimate", "se", "lower", "upper")


@dataclass(frozen=True, eq=False)
class Outcome:
    """What one method gave on one data set. Arrays follow `names`, and are NaN where it gave none.

    Attributes
    ----------
    estimate, se
        The estimate and its standard error, or the posterior median and standard deviation.
    status, reason
        "ok"; "unsound" for a posterior that failed its diagnostics, whose numbers are kept; or
        "failed", with no numbers. The reason is a sentence, and empty for "ok".
    flags
        By parameter, as `Fit.flags`. A posterior flags as "held" one that it does not sample.
    diagnostics
        A posterior's worst `DIAGNOSTICS`, or a fit's "evaluations" and "degrees_of_freedom".
    warnings, notes
        What the method would have warned of, had it been called alone, and what else it says.
    seconds
        The method's time, with that of the fits that it needs, even if they were shared.
    fit, posterior, error
        The fit that it reports or starts from, the DataTree, and the exception behind a failure.
    """

    names: tuple[str, ...]
    estimate: Array
    se: Array
    lower: Array
    upper: Array
    flags: tuple[str, ...]
    status: str = OK
    reason: str = ""
    diagnostics: Mapping[str, float] = field(default_factory=dict)
    warnings: tuple[str, ...] = ()
    notes: tuple[str, ...] = ()
    seconds: float = 0.0
    fit: Fit | None = None
    posterior: Any = None
    error: Exception | None = None

    @classmethod
    def of(cls, numbers: Mapping[str, Sequence[float]], **rest: Any) -> "Outcome":
        """Return the outcome with the four `NUMBERS` of each parameter, by default unflagged."""
        columns = np.array(list(numbers.values()), dtype=float).reshape(-1, 4).T
        return cls(tuple(numbers), *columns, **{"flags": ("",) * len(numbers), **rest})

    @property
    def from_prior(self) -> list[str]:
        """The parameters whose posterior, if `sample` made it, only repeats the prior."""
        return str(getattr(self.posterior, "attrs", {}).get(FROM_PRIOR, "")).splitlines()

    def over(self, names: Sequence[str], lacking: str = "") -> "Outcome":
        """Return the outcome for `names`, with the flag `lacking` on one that it has not."""
        if tuple(names) == self.names:
            return self
        places = [self.names.index(name) if name in self.names else -1 for name in names]
        numbers: Any = {x: np.append(getattr(self, x), np.nan)[places] for x in NUMBERS}
        flags = (*self.flags, "" if self.status == FAILED else lacking)
        return replace(self, names=tuple(names), flags=tuple(flags[at] for at in places), **numbers)


def of_failure(cause: Exception | str) -> Outcome:
    """Return the outcome of a method that raised an error, or gave nothing for a stated reason."""
    if isinstance(cause, str):
        return Outcome.of({}, status=FAILED, reason=cause)
    # Samplers and users' functions raise errors of their own, even for Ctrl-C.
    if isinstance(cause.__cause__ or cause.__context__, KeyboardInterrupt):
        raise KeyboardInterrupt from None
    kind = "" if isinstance(cause, ClseBayesError) else f"{type(cause).__name__}: "
    return Outcome.of({}, status=FAILED, reason=f"{kind}{cause!s:.600}", error=cause)


def of_fit(fit: Fit, method: Method, prob: float, **options: Any) -> Outcome:
    """Return the intervals that `method` takes from a fit. `options` go to `Fit.conf_int`."""
    solution, cost = solution_of(fit), {"evaluations": fit.evaluations}
    if not fit.converged:
        return replace(of_failure(findings.warnings(solution)[0]), diagnostics=cost)
    limits = fit.conf_int(
        prob, method.kind, cov=None if method.kind in PLANNED else method.cov, **options
    )
    flags = flags_of(solution)
    rows = zip(fit.names, fit.se(limits.attrs["cov"]), limits.to_numpy(), strict=True)
    return Outcome.of(
        {name: (solution.values[name], error, *ends) for name, error, ends in rows},
        flags=tuple(flags[name] for name in fit.names),
        diagnostics=cost | {"degrees_of_freedom": fit.degrees_of_freedom(method.cov)},
        notes=(*findings.remarks(solution), *limits.attrs["notes"]),
    )


def of_posterior(
    tree: Any, names: Sequence[str], health: Diagnosis, prob: float, ci_kind: str = "eti"
) -> Outcome:
    """Return the summary of those of `names` that a posterior has draws of."""
    draws = draws_of(tree)
    limits = credible_interval(tree, [name for name in names if name in draws], prob, ci_kind)
    r_hat, bulk, tail = health.table[["r_hat", "ess_bulk", "ess_tail"]].to_numpy().T
    worst = (r_hat.max(), bulk.min(), tail.min(), health.divergences)
    return Outcome.of(
        {
            name: (np.median(draws[name]), draws[name].std(ddof=1), *ends)
            for name, *ends in limits.itertuples(name=None)
        },
        status=OK if health.sound else UNSOUND,
        reason=health.reason,
        diagnostics=dict(zip(DIAGNOSTICS, map(float, worst), strict=True)),
        posterior=tree,
    )
