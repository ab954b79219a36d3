"""`Fit.conditions`: evidence on the conditions of Jacob (2010), as a table, words and a plot."""

from dataclasses import dataclass
from itertools import compress
from typing import TYPE_CHECKING, Any

import numpy as np
import pandas as pd

from clsebayes.diagnostics import evidence, growth, normality
from clsebayes.diagnostics.evidence import AGAINST, FOR, NOT_NEEDED, regressions
from clsebayes.diagnostics.growth import GROWS, LEVELS_OFF, UNCLEAR
from clsebayes.errors import warn
from clsebayes.estimation.findings import require_convergence
from clsebayes.estimation.flags import extinction
from clsebayes.estimation.solution import Solution
from clsebayes.models.evaluation.terms import Array
from clsebayes.models.refusals import Feature
from clsebayes.reporting import figures
from clsebayes.reporting.summary import Summarised, Summary

if TYPE_CHECKING:
    import xarray as xr


_MEANINGS = {
    "SI": "the information grows without end",
    "VAR": "the noise does not outgrow the information",
    "LIP": "the mean changes smoothly with the parameter",
    "AN": "the effect of the nuisance fades beside that of the parameter",
    "RAT": "the window keeps its share of the information",
    "UNC": "the standard error is much the same near the estimate",
    "ratio": "the weights keep pace with the variance (1.4)",
    "CLT": "the normed information settles and no observation dominates, as a normal limit needs",
}
_REMEDIES = {
    "VAR": "The noise grows faster than the information on {}, so the estimate may never settle. "
    "Weight the terms by their variance.",
    "LIP": "The mean jumps or has no slope as {} moves, so the limit theory does not cover it. "
    "Use a profile or bootstrap interval.",
    "AN": "The effect of the nuisance does not fade beside that of {}, so an error in the nuisance "
    "carries over. Do not use the intervals given the nuisance.",
    "RAT": "The window holds a small or shrinking share of the information on {}, so a longer "
    "series will not help unless the window widens with it.",
    "UNC": "The standard error of {} is unstable near the estimate, so a Wald interval may "
    "mislead. Use a profile or bootstrap interval.",
    "ratio": "The weights do not keep pace with the variance, so the estimate of {} is less "
    "precise than it could be. State the variance, and use method='qle'.",
}
_COLUMNS = (
    *("information", "SI", "VAR", "LIP", "AN", "RAT", "UNC", "ratio"),
    *("exponent", "late share", "se factor", "window share"),
)
# A comparison that release 0.1 saved has none of these.
_NORMALITY = ("CLT", "pivot mean", "largest share")
_PROOF = (
    "The conditions are about limits. This is evidence from one finite path, never proof, and it "
    "supposes that the series goes on as it has."
)


@dataclass(frozen=True, eq=False, repr=False)
class Conditions(Summarised):
    """Evidence from a path on the conditions for consistency and asymptotic normality.

    Attributes
    ----------
    table
        By parameter. "information" is "grows", "levels off" or "unclear". Each condition is "for",
        "against", "unclear" or "not needed". "exponent" is the power of n at which the information
        last grew, which is below 0 where it converges; "late share" is the part of it that the
        second half of the path added; "se factor" and "window share" lie behind UNC and RAT,
        and "pivot mean" and "largest share" behind CLT.
    n
        Numbers of terms, evenly spaced in their logarithm.
    information, partial_information
        On (parameter, n): sum f'_k^2 over the dispersion, with the other parameters known and
        estimated. With the right weights the second is 1 / the squared standard error.
    warnings, notes
        Sentences on where more data will not help, and all sentences, those first.
    """

    table: pd.DataFrame
    n: Array
    information: Array
    partial_information: Array
    warnings: tuple[str, ...]
    notes: tuple[str, ...]

    def summary(self) -> Summary:
        """Return the conditions that apply, with their verdicts and meanings, and the notes."""
        used = [x for x in _MEANINGS if x in self.table and (self.table[x] != NOT_NEEDED).any()]
        title = f"Evidence on the conditions of Jacob (2010), from {self.n[-1]:,} terms"
        table = self.table[["information", "exponent", *used]].round(2).rename_axis(None)
        table = table.replace({FOR: "supported", AGAINST: "in doubt"})
        return Summary(title, table, {name: _MEANINGS[name] for name in used}, self.notes)

    def to_dataset(self) -> "xr.Dataset":
        """Return the table, the information and the notes as numbers and text, to be saved."""
        import xarray as xr

        variables: dict[str, Any] = {
            _variable(name): ("parameter", np.array(column.tolist()))
            for name, column in self.table.items()
        }
        variables["information"] = (("parameter", "n"), self.information)
        variables["partial_information"] = (("parameter", "n"), self.partial_information)
        variables["notes"] = ("note", np.array(self.notes))
        variables["is_warning"] = ("note", np.array([each in self.warnings for each in self.notes]))
        return xr.Dataset(variables, {"parameter": self.table.index.tolist(), "n": self.n})

    def plot(self) -> Any:
        """Draw the information on each parameter against n, on logarithmic axes."""
        figure, axes = figures.grid(len(self.table), sharex=True)
        for index, (axis, name) in enumerate(zip(axes, self.table.index, strict=True)):
            verdict = self.table["information"].iloc[index]
            colour = figures.COLOURS[{GROWS: 0, LEVELS_OFF: 1, UNCLEAR: 6}[verdict]]
            own, partial = self.information[index], self.partial_information[index]
            axis.set(xlabel="terms, n", ylabel="information", xscale="log")
            axis.set_title(f"{figures.literal(name)}: {verdict}")
            axis.xaxis.set_major_formatter("{x:,.0f}")
            axis.tick_params(which="minor", labelbottom=False, labelleft=False)
            if not own[-1] > 0:
                continue
            floor = 1e-4 * (partial[-1] or own[-1])
            axis.plot(self.n, np.where(partial > 0, partial, np.nan), color=colour)
            if len(self.table) > 1:
                axis.plot(self.n, np.where(own > 0, own, np.nan), "--", color=colour, linewidth=1)
            axis.set_yscale("log")
            axis.set_ylim(max(floor, axis.get_ylim()[0]), 2 * own[-1])
        if len(self.table) > 1:
            figure.supxlabel("solid: other parameters estimated; dashed: known", fontsize="small")
        return figure


def conditions_from(dataset: "xr.Dataset") -> Conditions:
    """Rebuild the result of `Conditions.to_dataset`, without the model or the data."""
    index = pd.Index(dataset["parameter"].values.tolist(), name="parameter")
    names = (*_COLUMNS, *(name for name in _NORMALITY if _variable(name) in dataset))
    columns = {name: dataset[_variable(name)].values.tolist() for name in names}
    n, own, partial = (dataset[x].values for x in ("n", "information", "partial_information"))
    notes = tuple(dataset["notes"].values.tolist())
    alarms = tuple(compress(notes, dataset["is_warning"].values))
    return Conditions(pd.DataFrame(columns, index), n, own, partial, alarms, notes)


def _variable(column: Any) -> str:
    return "verdict" if column == "information" else column.replace(" ", "_")


def report(solution: Solution) -> Conditions:
    """Do the work of `Fit.conditions`: `assess`, and issue its warnings."""
    conditions = assess(solution)
    for sentence in conditions.warnings:
        warn(sentence)
    return conditions


@np.errstate(all="ignore")
def assess(solution: Solution) -> Conditions:
    """Return the evidence on each parameter of the model that `fit` estimated, without warning."""
    require_convergence(solution, "evidence on the conditions")
    solution.require(Feature.CONDITIONS)
    extinct = extinction(solution) is not None
    rows, own, partial = {}, {}, {}
    for regression in regressions(solution):
        ratio, normal = evidence.variance_ratio(regression), normality.assess(regression)
        scale = np.sum(regression.residual**2) / regression.usable[regression.order].sum() or 1.0
        for name in regression.names:
            sums = evidence.identification(regression, name)
            own[name], partial[name] = sums.own / scale, sums.partial / scale
            verdict, exponent = (LEVELS_OFF, np.nan) if extinct else (sums.verdict, sums.exponent)
            row = rows[name] = {"information": verdict, "exponent": exponent, "ratio": ratio[0]}
            row["SI"] = {GROWS: FOR, LEVELS_OFF: AGAINST}.get(verdict, UNCLEAR)
            row["VAR"] = evidence.summability(regression, sums.terms, ratio)
            row["LIP"], row["UNC"], row["se factor"] = evidence.smoothness(regression, name)
            row["AN"] = evidence.negligibility(regression, name, sums.terms)
            row["RAT"], row["window share"] = evidence.window_share(regression, sums.terms)
            gains = np.diff(sums.partial, prepend=0)
            row["late share"] = growth.late_share(gains, regression.ends, 0.5)
            row |= zip(_NORMALITY, normal[name], strict=True)
    index = pd.Index([name for name in solution.names if name in rows], name="parameter")
    table = pd.DataFrame([rows[name] for name in index], index, [*_COLUMNS, *_NORMALITY])
    alarms, remarks = _sentences(table, solution, extinct)
    notes = (*alarms, *remarks, _PROOF)
    alone, net = (np.array([curves[name] for name in index]) for curves in (own, partial))
    return Conditions(table, regression.ends, alone, net, tuple(alarms), notes)


def _sentences(
    table: pd.DataFrame, solution: Solution, extinct: bool
) -> tuple[list[str], list[str]]:
    """Return the sentences that warn, and the others."""

    def listed(marked: pd.Series) -> str:
        return ", ".join(map(repr, table.index[marked]))

    alarms, remarks = [], []
    if extinct:
        alarms.append(
            "The series is extinct, so the information has stopped growing for every parameter and "
            "more data from this path will not help. Pool it with independent paths."
        )
    elif names := listed(table["information"] == LEVELS_OFF):
        alarms.append(
            f"The information on {names} levels off, so more data from a longer series will not "
            "help: the error stays about as large as it is. Add independent paths, or data where "
            "the parameter matters, or treat it as a nuisance."
        )
    if names := listed(table["information"] == GROWS):
        remarks.append(f"The information on {names} grows, so a longer series should help.")
    if names := listed(table["information"] == UNCLEAR):
        remarks.append(
            f"The path is too short or too uneven to tell whether the information on {names} grows."
        )
    for condition, text in _REMEDIES.items():
        if names := listed(table[condition] == AGAINST):
            (alarms if condition in ("VAR", "RAT") else remarks).append(text.format(names))
    abnormal = table["CLT"] == AGAINST
    if names := listed(abnormal & (table["pivot mean"].abs() > normality.LARGE_SHIFT)):
        remarks.append(
            f"The information on {names} has not settled: it moves with the errors, as it does "
            "near a unit root. The estimate is then biased and not normal, and Wald, profile and "
            "bootstrap intervals cover too seldom. Use kind='grid'."
        )
    if names := listed(abnormal & (table["largest share"] > normality.LARGE_SHARE)):
        remarks.append(
            f"The estimate of {names} rests almost wholly on one observation, so it is normal only "
            "if the errors are. Use kind='grid'."
        )
    if solution.second_stage is not None:
        fits = (solution, solution.second_stage)
        whole, given = (pd.Series(fit.standard_errors("model"), fit.index) for fit in fits)
        factors = (whole / given).dropna()
        if len(factors) and factors.max() > 1.1:
            remarks.append(
                f"At this length, estimating the nuisance multiplies the standard error of "
                f"{factors.idxmax()!r} by {factors.max():.3g}, so the intervals given the nuisance "
                "are too narrow."
            )
    if others := [name for name in solution.names if name not in table.index]:
        remarks.append(f"The conditions do not concern the law's {', '.join(map(repr, others))}.")
    return alarms, remarks
