"""A process as it was stated, and what it needs from the data and from its own history."""

import math
from collections.abc import Callable, Iterable, Mapping
from dataclasses import dataclass, fields
from functools import cached_property
from typing import Any, NamedTuple

import numpy as np

from clsebayes.data.series.categories import LEVEL
from clsebayes.data.series.observations import TIME
from clsebayes.errors import ModelError, suggestion
from clsebayes.graph.nodes import ONE, Node, leaves, ordered
from clsebayes.graph.record import OfData, Recorded
from clsebayes.graph.scope import Key, Values
from clsebayes.models.odes.statement import EFFECT, Odes, check_odes
from clsebayes.reporting.text import counted


@dataclass(frozen=True, eq=False)
class Statement:
    """The arguments of `Model` that evaluation and simulation need, with its functions recorded."""

    name: str
    mean: Recorded
    variance: Recorded | None
    weights: OfData | None
    response: tuple[str, ...]
    transform: OfData | None
    inverse: Callable[[Any], Any] | None
    states: Mapping[str, Recorded]
    presample: Mapping[str, float | Recorded]
    dispersion: float | None
    correlated: bool
    nonnegative: bool
    given: OfData | None
    initial: Callable[[Values], Any] | None
    odes: Odes | None


class Recursion(NamedTuple):
    """Equations that depend on each other through their past, and so are solved together."""

    equations: frozenset[str]
    lags: tuple[Key, ...]  # what they read of themselves; a past error stands for its mean's past
    errors: tuple[Key, ...]  # the past errors among that
    inputs: tuple[Key, ...]  # the other series that they read
    parameters: frozenset[str]


@dataclass(frozen=True, eq=False)
class Structure(Statement):
    """A statement with the reads of each of its functions, and what follows from them."""

    names: tuple[str, ...]  # of the parameters
    equations: Mapping[str, Recorded]  # by what they define, in order: the states, "mu", "variance"
    reads: Mapping[str, Recorded]  # also each pre-sample function, as "presample <series>"
    means: tuple[str, ...]  # the name under which each response's conditional mean is read
    errors: tuple[str, ...]  # and its error
    defined_by: Mapping[str, str]  # the equation of each series that the model computes
    inputs: tuple[Key, ...]  # the columns and lags that a term needs, the responses first
    remembered: tuple[str, ...]  # the series that take a pre-sample value where a run begins
    reserved: tuple[str, ...]  # the names that are read and are neither columns nor parameters

    @cached_property
    def covariates(self) -> tuple[str, ...]:
        """The columns that the model reads besides its responses."""
        names = dict.fromkeys(
            [*(name for name, _ in self.inputs), *(self.odes.columns if self.odes else ())]
        )
        return tuple(name for name in names if name not in self.response)

    @cached_property
    def smooths(self) -> list[Node]:
        """The smooth terms that have no basis yet."""
        return leaves((x for each in self.reads.values() for x in each.outputs), "smooth")

    @cached_property
    def summed(self) -> frozenset[Key]:
        """The columns and lags that only a `lagsum` reads, which takes 0 before the first row."""
        functions = (*self.reads.values(), self.transform, self.weights, self.given)
        roots = [output for each in functions if each for output in each.outputs]
        guarded = {
            x: x.arguments[2].detail
            for x in leaves(roots, "where")
            if x.arguments[2].operation == "series"
            and x is np.where(np.isnan(x.arguments[2]), 0.0, x.arguments[2])
        }
        bare = {x.detail for x in ordered(roots, guarded) if x.operation == "series"}
        keys = {*guarded.values()} & {*self.inputs} - bare
        return frozenset(key for key in keys if key[1] and key[0] not in self.presample)

    @cached_property
    def warm_up(self) -> int:
        """The number of rows at the start of a path that only serve as lags."""
        lags = {key for key in self.inputs if key[0] not in self.presample} - self.summed
        return max(min((lag for _, lag in self.summed), default=0), *(lag for _, lag in lags), 0)

    @cached_property
    def mean_of(self) -> Mapping[str, str]:
        """The name of the mean that each error is taken from."""
        return dict(zip(self.errors, self.means, strict=True))

    @cached_property
    def optional(self) -> frozenset[str]:
        """The series whose pre-sample value is NaN, so that the functions see what is missing."""
        rules = self.presample.items()
        return frozenset(name for name, x in rules if isinstance(x, float) and math.isnan(x))

    @cached_property
    def at_terms(self) -> frozenset[str]:
        """The optional states, whose last value is NaN unless the last step was a term.

        A series that reads only that value crosses a gap, whatever the state itself needs there.
        """
        return frozenset(self.optional & self.states.keys() - self.recursions.keys())

    @cached_property
    def upstream(self) -> Mapping[str, frozenset[str]]:
        """The equations that each one depends on. They include itself if it is in a recursion."""
        return {name: self.equations_behind(self.reads[name].series) for name in self.equations}

    @cached_property
    def recursions(self) -> Mapping[str, Recursion]:
        """The recursion that gives a series, for each one whose past feeds back into it."""
        cycles = dict.fromkeys(
            frozenset(other for other in behind if name in self.upstream[other])
            for name, behind in self.upstream.items()
            if name in behind
        )
        return {series: loop for loop in map(self._recursion, cycles) for series, _ in loop.lags}

    def _recursion(self, names: frozenset[str]) -> Recursion:
        reads = [self.reads[name] for name in self.equations if name in names]
        keys = dict.fromkeys(key for each in reads for key in each.series)
        own = [key for key in keys if self.defined_by.get(key[0]) in names]
        mean_of = self.mean_of
        return Recursion(
            equations=names,
            lags=tuple(sorted({(mean_of.get(series, series), lag) for series, lag in own if lag})),
            errors=tuple(key for key in own if key[0] in mean_of),
            inputs=tuple(key for key in keys if key not in own),
            parameters=frozenset().union(*(each.parameters for each in reads)),
        )

    @cached_property
    def in_mean(self) -> frozenset[str]:
        """The parameters that the mean depends on."""
        return self.parameters_behind(self.reads["mu"])

    @cached_property
    def in_variance(self) -> frozenset[str]:
        """The parameters that the variance depends on, also through the mean."""
        return self.parameters_behind(self.reads["variance"])

    @cached_property
    def volatility_in_mean(self) -> bool:
        """Whether the mean reads a variance that past errors drive, as in GARCH-in-mean."""
        read = [{name for name, _ in self.reads[x].series} for x in ("mu", "variance")]
        shared = read[0] & read[1] & self.states.keys()
        driven = any(name in self.errors for x in shared for name, _ in self.reads[x].series)
        return driven and len(self.response) == 1 and bool(self.dispersion) and "mu" not in read[1]

    @cached_property
    def mean_lags(self) -> int:
        """The longest lag of a response or an error in the mean, or in an equation behind it."""
        own = (*self.response, *self.errors)
        read = (key for name in {"mu", *self.upstream["mu"]} for key in self.reads[name].series)
        return max((lag for name, lag in read if name in own), default=0)

    def parameters_behind(self, reads: Recorded) -> frozenset[str]:
        """Return the parameters that a function depends on, directly or through an equation."""
        behind = self.equations_behind(reads.series)
        return reads.parameters.union(*(self.reads[name].parameters for name in behind))

    def equations_behind(self, series: Iterable[Key]) -> frozenset[str]:
        """Return the equations that `series` come from, directly or through each other."""
        found: set[str] = set()
        waiting = [series]
        while waiting:
            new = {self.defined_by[x] for x, _ in waiting.pop() if x in self.defined_by} - found
            waiting += [self.reads[name].series for name in new]
            found |= new
        return frozenset(found)

    def columns_in(self, series: Iterable[Key]) -> tuple[Key, ...]:
        """Return those of `series` that come from the data."""
        return tuple(key for key in series if key[0] not in self.defined_by)


def analyse(model: Statement, names: tuple[str, ...]) -> Structure:
    """Return what the functions of `model` read, and refuse one that reads the future."""
    several = len(model.response) > 1
    means = tuple(f"mu_{name}" if several else "mu" for name in model.response)
    errors = tuple(f"e_{name}" if several else "e" for name in model.response)
    solved = model.odes.equations if model.odes else {}
    equations = {**solved, **model.states, "mu": model.mean}
    equations["variance"] = model.variance or Recorded.of(ONE)
    defined_by = {name: name for name in (*solved, *model.states, "variance")}
    defined_by |= dict.fromkeys((*means, *errors), "mu")
    own = [*model.response, *solved, *model.states, *means, *errors, "variance"]
    if clash := next((name for name in own if own.count(name) > 1), None):
        raise ModelError(
            f"The name {clash!r} is used twice; 'mu', 'e' and 'variance' are the model's own. "
            "Call the response or state something else (fit's response= picks any column)."
        )

    if model.odes:
        check_odes(model.odes, model.response, defined_by, names)
    order, reads, count = list(equations), dict(equations), len(model.response)
    shapes: dict[str, list[tuple[int, ...]]] = {}
    if several:
        shapes = {"mu": [(count,)], "variance": [(), (count,), (count, count)]}
    for name, function in reads.items():
        if function.averages:
            raise ModelError(f"The {_role(name)} averages over the sample, so it sees the future.")
        for series, lag in function.series:
            source = defined_by.get(series)
            too_late = source and order.index(source) >= order.index(name)
            if not lag and (too_late or series in model.response or series in errors):
                raise ModelError(
                    f"The {_role(name)} uses the present value of {series!r}, but it may only use "
                    f"its past, as in {series}[-1]. Each step computes the states as listed, then "
                    "the mean, then the variance. If it is a parameter, give it a starting value; "
                    "if another column, rename it."
                )
            if several and lag and series == "variance":
                raise ModelError("With several responses, write a recursion in named states.")
        if function.shape not in shapes.get(name, [()]):
            raise ModelError(
                f"The {_role(name)} returns values of shape {function.shape}, but the model has "
                f"{counted(count, 'response')}. Name one response for each mean, as in "
                "response=['a', 'b']."
            )

    others = [each for each in (model.transform, model.weights, model.given) if each]
    stated = [function for name, function in reads.items() if name not in solved]
    series_read = [key for each in (*stated, *others) for key in each.series]
    lagged = dict.fromkeys(name for name, lag in series_read if lag)
    for name, rule in model.presample.items():
        if name not in lagged:
            raise ModelError(
                f"A pre-sample value is given for {name!r}, whose past the model never reads. "
                + suggestion(name, lagged)
            )
        if callable(rule):
            reads[f"presample {name}"] = rule
            series_read += rule.series
    keys = dict.fromkeys([*((name, 0) for name in model.response), *series_read])
    if odes := model.odes:
        made = ((name, 0) for name in odes.columns if name.startswith((EFFECT, LEVEL)))
        keys |= dict.fromkeys([(TIME, 0), *odes.lags, *made])
    reserved = [name for name, _ in keys if name in defined_by]
    reserved += [name for each in equations.values() for name in each.constants]
    structure = Structure(
        **{field.name: getattr(model, field.name) for field in fields(Statement)},
        names=names,
        equations=equations,
        reads=reads,
        means=means,
        errors=errors,
        defined_by=defined_by,
        inputs=tuple(key for key in keys if key[0] not in defined_by),
        remembered=tuple(name for name in lagged if name in defined_by or name in model.presample),
        reserved=tuple(dict.fromkeys(reserved)),
    )
    _check_presample(structure)
    _check_smooths(structure)
    return structure


def _check_presample(structure: Structure) -> None:
    """Refuse a pre-sample rule that needs a series which cannot be computed without it."""
    for name, rule in structure.presample.items():
        for equation in structure.equations_behind(rule.series if callable(rule) else ()):
            if any(lag and series == name for series, lag in structure.reads[equation].series):
                raise ModelError(
                    f"The pre-sample rule of {name!r} needs the {_role(equation)}, which reads the "
                    f"past of {name!r}. Write the rule in parameters and columns."
                )


def _check_smooths(structure: Structure) -> None:
    if not structure.smooths:
        return
    behind = (structure.reads[name].outputs for name in {"mu", *structure.upstream["mu"]})
    if not {*structure.smooths} <= {*leaves((x for each in behind for x in each), "smooth")}:
        raise ModelError("A smooth must enter the mean. The variance may follow it through mu.")
    for series in leaves((term.arguments[0] for term in structure.smooths), "series"):
        if (name := series.detail[0]) in structure.defined_by:
            raise ModelError(f"The argument of a smooth must come from the data, unlike {name!r}.")


def _role(equation: str) -> str:
    return {"mu": "mean", "variance": "variance"}.get(equation, f"state {equation!r}")
