"""Inference on several parameters at once: confidence ellipsoids and Wald tests."""

import re
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
import pandas as pd
from scipy import special

from clsebayes.errors import OptionError, check_choice, check_prob, warn
from clsebayes.estimation import findings
from clsebayes.estimation.findings import require_convergence
from clsebayes.estimation.groups.remarks import about_errors
from clsebayes.estimation.solution import Solution
from clsebayes.graph.parse import check_length, quote_levels
from clsebayes.graph.record import Recorded
from clsebayes.inference import default, derived, null, spreads
from clsebayes.inference.grid import targets
from clsebayes.models.evaluation.terms import Array
from clsebayes.reporting.summary import Summarised, Summary, cell


@dataclass(frozen=True, eq=False, repr=False)
class Region:
    """The values theta with (theta - centre)^T covariance^-1 (theta - centre) <= radius^2.

    For q parameters radius^2 is q times the quantile of F(q, n - p), or that of chi-square(q) where
    the dispersion is known. The ellipsoid is not cut at the parameters' bounds.

    Attributes
    ----------
    centre, covariance
        The estimates and their covariance, by name.
    radius, prob
        The radius in standard errors, and the probability that it stands for.
    notes
        Sentences that qualify the region.
    """

    centre: pd.Series
    covariance: pd.DataFrame
    radius: float
    prob: float
    notes: tuple[str, ...] = ()

    def contains(self, values: Any) -> Any:
        """Say whether a point is inside the region, or each of many.

        Parameters
        ----------
        values
            A mapping, Series or table by parameter name, of numbers or of equally long arrays.
        """
        names = list(self.centre.index)
        try:
            columns = np.broadcast_arrays(*(np.asarray(values[name], float) for name in names))
        except (KeyError, IndexError, TypeError, ValueError):
            raise OptionError(f"Give a number, or equally many, for each of {names}.") from None
        distance = _distance(np.stack(columns, -1) - self.centre.to_numpy(), self.covariance.values)
        inside = distance <= self.radius**2
        return inside if inside.ndim else bool(inside)

    def outline(self, points: int = 200) -> pd.DataFrame:
        """Return the closed ellipse that bounds a region of two parameters, a column for each.

        Parameters
        ----------
        points
            The number of rows. The last repeats the first.
        """
        if len(self.centre) != 2:
            raise OptionError("Only a region of two parameters has an outline. Name a pair.")
        if not (isinstance(points, int | np.integer) and points > 3):
            raise OptionError(f"points must be a whole number above 3, but it is {points!r}.")
        angles = np.linspace(0, 2 * np.pi, points)
        circle = self.radius * np.stack([np.cos(angles), np.sin(angles)], axis=1)
        ellipse = self.centre.to_numpy() + circle @ np.linalg.cholesky(self.covariance.values).T
        return pd.DataFrame(ellipse, columns=list(self.centre.index))

    def __repr__(self) -> str:
        errors = np.sqrt(np.diagonal(self.covariance))
        table, reach = pd.DataFrame({"estimate": self.centre, "se": errors}), self.radius * errors
        table = table.assign(lower=self.centre - reach, upper=self.centre + reach)
        title = f"{100 * self.prob:g}% joint confidence region, and its extent in each parameter"
        return str(Summary(title, table.rename_axis(None), notes=self.notes))


@dataclass(frozen=True, eq=False, repr=False)
class WaldTest(Summarised):
    """A test that each of q functions r of the parameters is 0.

    Attributes
    ----------
    statistic
        r^T (R C R^T)^-1 r, where R is the gradient of r and C the covariance of the estimates.
        With cluster errors it is scaled down as Hotelling's statistic is.
    df, df_residual
        q, and n - p or, for cluster errors and random effects, Satterthwaite's.
    p_value
        From statistic / q under F(q, n - p), which is chi-square(q) / q where `df_residual` is
        infinite.
    table
        The estimate and standard error of each r.
    notes
        Sentences that qualify the test.
    title
        Its kind. One spread or correlation of random effects is tested by its likelihood ratio.
    """

    statistic: float
    df: int
    df_residual: float
    p_value: float
    table: pd.DataFrame
    notes: tuple[str, ...] = ()
    title: str = "Wald test"

    def summary(self) -> Summary:
        """Return the statistic, the p-value and the table of restrictions, for reading."""
        law = f"chi-square({self.df}) = {cell(self.statistic)}"
        if np.isfinite(self.df_residual):
            degrees = round(self.df_residual, 1)
            law = f"F({self.df}, {degrees:.10g}) = {cell(self.statistic / self.df)}"
        law = law if self.title == "Wald test" else cell(self.statistic)
        facts = {"Statistic": law, "p-value": cell(self.p_value)}
        return Summary(self.title, self.table, facts, self.notes)


def _distance(differences: Array, covariance: Array) -> Array:
    """Return d^T C^-1 d, by way of the correlations, so that units cost no digits."""
    errors = np.sqrt(np.diagonal(covariance))
    root = np.linalg.cholesky(covariance / np.outer(errors, errors))
    white = (differences / errors) @ np.linalg.inv(root).T
    return np.vecdot(white, white)


def _jointly(
    solution: Solution, gradient: Array, cov: str, what: str
) -> tuple[Array, float, float, tuple[str, ...]]:
    """Return R C R^T, its `joint_degrees` and the notes, or say why there can be no `what`."""
    flags, used = derived.irregular(solution, gradient), (gradient != 0).any(axis=0)
    slopes, notes = gradient[:, used], (derived.caveat(flags),) if flags else ()
    covariance = slopes @ solution.covariance(cov)[np.ix_(used, used)] @ slopes.T
    errors, refusal = np.sqrt(np.diagonal(covariance)), f"There can be no {what}"
    if not np.isfinite(covariance).all():
        reasons = notes or (*findings.warnings(solution), *about_errors(solution, cov))
        raise OptionError(" ".join([f"{refusal}: a standard error is missing.", *reasons]))
    scales = np.outer(errors, errors)
    if not (errors > 0).all() or np.linalg.eigvalsh(covariance / scales)[0] < 1e-13:
        raise OptionError(
            f"{refusal}: one of its parts has no error, or follows from the others. Leave it out."
        )
    scale, degrees = solution.joint_degrees(cov, gradient)
    if degrees <= 0:
        raise OptionError(f"{refusal}: the groups are too few for {len(gradient)} parts at once.")
    for sentence in notes:
        warn(sentence)
    return covariance, scale, degrees, notes


def region(solution: Solution, names: Sequence[str] | str | None, prob: float, cov: str) -> Region:
    """Do the work of `Fit.region`."""
    check_prob(prob)
    require_convergence(solution, "confidence region")
    chosen = [names] if isinstance(names, str) else solution.named if names is None else names
    if not np.iterable(chosen) or not len(chosen := list(chosen)):
        raise OptionError(f"Name the parameters of the region, as in {list(solution.names[:2])}.")
    for name in chosen:
        check_choice("estimated parameter", name, solution.names)
    gradient = np.eye(len(solution.names))[[solution.names.index(name) for name in chosen]]
    covariance, scale, degrees, notes = _jointly(solution, gradient, cov, "confidence region")
    size = len(chosen)
    square = special.chdtri(size, 1 - prob)
    if np.isfinite(degrees):
        square = size * special.fdtri(size, degrees, prob) / scale
    centre = pd.Series(solution.estimate, solution.index, name="estimate")
    frame = pd.DataFrame(covariance, chosen, chosen)
    return Region(centre[chosen], frame, float(np.sqrt(square)), prob, notes)


def _restrictions(solution: Solution, given: Any) -> list[tuple[str, Recorded]]:
    """Return each function that the hypothesis sets to 0, after its text if it has one."""
    if isinstance(given, Mapping | pd.Series):
        pairs = []
        for name, value in given.items():
            if not isinstance(value, str | int | float | np.number):
                raise OptionError(f"The value to test for {name!r} is no number: {value!r:.80}.")
            odd = name in solution.values and not str(name).isidentifier()
            quoted = f"`{name}`" if odd else name
            pairs += _restrictions(solution, f"{quoted} = {value}")
        return pairs
    if isinstance(given, list | tuple):
        return [pair for item in given for pair in _restrictions(solution, item)]
    if not isinstance(given, str):
        return [("", derived.as_function(solution, given))]
    check_length(given)
    given = quote_levels(given, solution.values)
    bare = re.sub("`[^`]*`", lambda name: "_" * len(name[0]), given)
    if re.search("[<>!]", bare):
        raise OptionError(f"A restriction must be an equation such as 'a = 1', not {given!r:.80}.")
    cuts = [0, *(end for sign in re.finditer("==?", bare) for end in sign.span()), len(given)]
    sides = [given[first:last].strip() for first, last in zip(cuts[::2], cuts[1::2], strict=True)]
    sides += ["0"] * (len(sides) == 1)
    right = derived.as_function(solution, sides[-1])

    def difference(side: str) -> tuple[str, Recorded]:
        left = derived.as_function(solution, side)
        text = re.sub(r"`(\w+\[[^`]*)`", r"\1", f"{side} = {sides[-1]}")
        return text, derived.as_function(solution, lambda p, d: left(p, d) - right(p, d))

    return [difference(side) for side in sides[:-1]]


def wald_test(solution: Solution, restrictions: Any, kind: str, cov: str | None) -> WaldTest:
    """Do the work of `Fit.test`."""
    require_convergence(solution, "Wald test")
    check_choice("kind of test", kind, ("auto", "wald"))
    plan = (
        default.plan_of(solution, cov) if kind == "auto" else default.Plan(solution, cov or "model")
    )
    own, solution, cov = solution, plan.source.with_dispersion, plan.cov
    functions = derived.numbered(_restrictions(solution, restrictions), "restriction")
    parts = {text: derived.linearise(solution, function) for text, function in functions.items()}
    if not parts or any(part.by_step for part in parts.values()):
        raise OptionError("Give one or more restrictions on the parameters alone, such as 'a = 1'.")
    labels, value, gradient = derived.joined(parts)
    if not np.isfinite(value).all():
        raise OptionError(f"{labels[np.isfinite(value).argmin()]!r} is undefined at the estimate.")
    first, *_ = functions.values()
    if len(value) == 1 and (ratio := _of_spread(solution, first, value, gradient)):
        error = np.sqrt(
            np.diagonal(gradient @ np.nan_to_num(solution.covariance(cov)) @ gradient.T)
        )
        table = pd.DataFrame({"estimate": value, "se": error}, labels)
        return WaldTest(ratio[0], 1, np.inf, float(ratio[1]), table, (), "Likelihood ratio test")
    covariance, scale, degrees, notes = _jointly(solution, gradient, cov, "Wald test")
    statistic = scale * float(_distance(value, covariance))
    p_value = special.chdtrc(len(value), statistic)
    if np.isfinite(degrees):
        p_value = special.fdtrc(len(value), degrees, statistic / len(value))
    table = pd.DataFrame({"estimate": value, "se": np.sqrt(np.diagonal(covariance))}, labels)
    notes += _bound_notes(solution, functions, parts)
    test = WaldTest(
        statistic,
        len(value),
        degrees,
        float(p_value),
        table,
        (*notes, *filter(None, [plan.account])),
    )
    read = {name for function in functions.values() for name in function.parameters}
    searched = kind == "auto" and solution.problem.searched and not solution.random
    if (searched or any(plan.kinds.get(name) == "grid" for name in read)) and len(value) == len(
        parts
    ):
        test = _simulated(test, plan, list(functions.values()))
    if (
        plan.spanning
        and (plain := wald_test(own, restrictions, kind, "model")).p_value > test.p_value
    ):
        return plain
    return test


def _simulated(test: WaldTest, plan: default.Plan, functions: list[Recorded]) -> WaldTest:
    """Return the test with its p-value from paths that are simulated under the hypothesis."""
    solution, p_value = plan.source, np.nan
    count = min(plan.replicates, 399 if solution.problem.searched else 999)
    each = [targets.Function(solution, function) for function in functions]

    def at(points: Array) -> tuple[Array, Array]:
        values, gradients = zip(*(target.at(points) for target in each), strict=True)
        return np.stack(values, axis=1), np.stack(gradients, axis=1)

    if count:
        p_value = null.p_value(solution, at, plan.cov, count, 0)
    why = "a threshold was searched for" if solution.problem.searched else default.BIASED
    note = f"The p-value comes from {count:,} paths simulated under the hypothesis, because {why}."
    if np.isnan(p_value):
        note = f"Wald's p-value does not hold, because {why}, and none could be simulated."
    return replace(
        test, p_value=p_value, notes=(*test.notes, note), title="Wald test, by simulation"
    )


def _of_spread(
    solution: Solution, function: Recorded, value: Array, gradient: Array
) -> tuple[float, float] | None:
    """Return the likelihood ratio test of a restriction that gives one spread a value."""
    name, *others = function.parameters or [""]
    if (
        others
        or not solution.random
        or name not in {*solution.random.spread_names} & {*solution.names}
    ):
        return None
    place, slope = solution.names.index(name), gradient[0, solution.names.index(name)]
    parameter = solution.parameters[place]
    for guess in (0.0, solution.values[name] - value[0] / (slope or np.nan)):
        miss = derived.linearise(solution, function, {name: guess}).value[0]
        if parameter.lower <= guess <= parameter.upper and abs(miss) <= 1e-9 * abs(value[0]):
            return spreads.likelihood_ratio(solution, name, guess)
    return None


def _bound_notes(
    solution: Solution, functions: Mapping[str, Recorded], parts: Mapping[str, derived.Linearised]
) -> tuple[str, ...]:
    """Say where a restriction on one parameter alone is met on its bound."""
    notes = []
    for text, (value, gradient, _) in parts.items():
        for row in np.flatnonzero(np.count_nonzero(gradient, axis=1) == 1):
            parameter = solution.parameters[int(np.flatnonzero(gradient[row])[0])]
            misses = [
                derived.linearise(solution, functions[text], {parameter.name: bound}).value[row]
                for bound in (parameter.lower, parameter.upper)
                if np.isfinite(bound)
            ]
            if (np.abs(misses) <= 1e-9 * abs(value[row])).any():
                notes.append(
                    f"The hypothesis puts {parameter.name!r} on its bound, so an estimate can miss "
                    "on one side only and the p-value is too large: twice, for one restriction."
                )
    return tuple(notes)
