"""What a model needs from the data and from its own history, checked once."""

import math
from collections.abc import Iterable, Mapping
from dataclasses import dataclass
from functools import cached_property
from typing import NamedTuple

from clsebayes.errors import ModelError, suggestion
from clsebayes.graph.nodes import ONE
from clsebayes.graph.record import Recorded
from clsebayes.graph.scope import Key
from clsebayes.models.statement import Statement
from clsebayes.reporting.text import counted


class Recursion(NamedTuple):
    """Equations that depend on each other through their past, and so are solved together.

    Attributes
    ----------
    equations
        Their names.
    lags
        The past that they read of themselves. A past error stands for the past of its mean.
    errors
        The past errors among what they read of themselves.
    inputs, parameters
        The other series and the parameters that they read.
    """

    equations: frozenset[str]
    lags: tuple[Key, ...]
    errors: tuple[Key, ...]
    inputs: tuple[Key, ...]
    parameters: frozenset[str]


@dataclass(frozen=True, eq=False)
class Structure(Statement):
    """A statement with the reads of each of its functions, and what follows from them.

    Attributes
    ----------
    equations
        The functions by the name of what they define, in order: the states, "mu", "variance".
    reads
        The same, and each pre-sample rule that is a function, as "presample <series>".
    means, errors
        The name under which each response's conditional mean and error are read.
    defined_by
        For each series that the model computes, the equation that gives it.
    inputs
        The columns and lags that a term needs, the responses first.
    remembered
        The series whose past comes from the pre-sample rule where a run of terms begins.
    reserved
        The names that the functions read and that are neither columns nor parameters.
    """

    equations: Mapping[str, Recorded]
    reads: Mapping[str, Recorded]
    means: tuple[str, ...]
    errors: tuple[str, ...]
    defined_by: Mapping[str, str]
    inputs: tuple[Key, ...]
    remembered: tuple[str, ...]
    reserved: tuple[str, ...]

    @cached_property
    def covariates(self) -> tuple[str, ...]:
        """The columns that the model reads besides its responses."""
        names = dict.fromkeys(name for name, _ in self.inputs)
        return tuple(name for name in names if name not in self.response)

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
        found: dict[str, Recursion] = {}
        solved: set[str] = set()
        for name, behind in self.upstream.items():
            if name in behind and name not in solved:
                recursion = self._recursion([x for x in behind if name in self.upstream[x]])
                found |= {series: recursion for series, _ in recursion.lags}
                solved |= recursion.equations
        return found

    def _recursion(self, equations: Iterable[str]) -> Recursion:
        names = frozenset(equations)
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


def analyse(model: Statement) -> Structure:
    """Return what the functions of `model` read, and refuse one that reads the future."""
    several = len(model.response) > 1
    means = tuple(f"mu_{name}" if several else "mu" for name in model.response)
    errors = tuple(f"e_{name}" if several else "e" for name in model.response)
    equations = {**model.states, "mu": model.mean, "variance": model.variance or Recorded.of(ONE)}
    defined_by = {name: name for name in (*model.states, "variance")}
    defined_by |= dict.fromkeys((*means, *errors), "mu")
    own = [*model.response, *model.states, *means, *errors, "variance"]
    if clash := next((name for name in own if own.count(name) > 1), None):
        raise ModelError(
            f"The name {clash!r} is used twice; 'mu', 'e' and 'variance' are the model's own. "
            "Call the response or state something else (fit's response= picks any column)."
        )

    order, reads = list(equations), dict(equations)
    for name, each in reads.items():
        if each.averages:
            raise ModelError(f"The {_role(name)} averages over the sample, so it sees the future.")
        for series, lag in each.series:
            source = defined_by.get(series)
            if lag == 0 and (series in model.response or series in errors or source == name):
                raise ModelError(
                    f"The {_role(name)} uses the present value of {series!r}, but it may only use "
                    f"its past, as in {series}[-1]." + _advice(series, model)
                )
            if source and not lag and order.index(source) > order.index(name):
                raise ModelError(
                    f"The {_role(name)} reads the present value of {series!r}, which is defined "
                    "after it. The order is the states as listed, the mean, the variance; the past "
                    f"of any may be read, as in {series}[-1]." + _advice(series, model)
                )
            if several and lag and series == "variance":
                raise ModelError("With several responses, write a recursion in named states.")
    _check_shapes(model, reads)

    others = [each for each in (model.transform, model.weights, model.given) if each]
    series_read = [key for each in (*reads.values(), *others) for key in each.series]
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
    reserved = [name for name, _ in keys if name in defined_by]
    reserved += [name for each in equations.values() for name in each.constants]
    structure = Structure(
        **vars(model),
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
    return structure


def _check_presample(structure: Structure) -> None:
    """Refuse a pre-sample rule that needs a series which cannot be computed without it."""
    for name, rule in structure.presample.items():
        behind = callable(rule) and rule.series
        for equation in structure.equations_behind(behind or ()):
            if any(lag and series == name for series, lag in structure.reads[equation].series):
                raise ModelError(
                    f"The pre-sample rule of {name!r} needs the {_role(equation)}, which reads the "
                    f"past of {name!r}. Write the rule in parameters and columns."
                )


def _role(equation: str) -> str:
    return {"mu": "mean", "variance": "variance"}.get(equation, f"state {equation!r}")


def _advice(series: str, model: Statement) -> str:
    if series in model.response or series in model.states:
        return ""
    return f" If {series!r} is a parameter, give it a starting value; if a column, rename it."


def _check_shapes(model: Statement, reads: Mapping[str, Recorded]) -> None:
    count = len(model.response)
    allowed: dict[str, list[tuple[int, ...]]] = {}
    if count > 1:
        allowed = {"mu": [(count,)], "variance": [(), (count,), (count, count)]}
    for name, each in reads.items():
        if each.shape not in allowed.get(name, [()]):
            raise ModelError(
                f"The {_role(name)} returns values of shape {each.shape}, but the model has "
                f"{counted(count, 'response')}. Name one response for each mean, as in "
                "response=['a', 'b']."
            )
