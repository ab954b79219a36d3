"""The statement of a process by its conditional mean and variance."""

from collections.abc import Callable, Iterable, Mapping, Sequence
from dataclasses import dataclass
from functools import cached_property, partial
from typing import Any

from clsebayes.errors import ModelError, OptionError, check_count, suggestion
from clsebayes.graph.record import record, record_of_data
from clsebayes.graph.scope import Moment, Past, Values
from clsebayes.models import blocks, variation
from clsebayes.models.distributions.laws import NAMES, Law, general_laws, named_law
from clsebayes.models.evaluation.terms import Array, Terms
from clsebayes.models.formula import equations, statement
from clsebayes.models.gate import gated
from clsebayes.models.odes.statement import stated_odes
from clsebayes.models.parameter import Bounds, Parameter, as_parameters, check_value, match_values
from clsebayes.models.population import Population
from clsebayes.models.simulation import Request, labelled, run_process
from clsebayes.models.structure import Statement, Structure, analyse
from clsebayes.models.traits import Traits
from clsebayes.pickling import Picklable
from clsebayes.seeds import generator


@dataclass(frozen=True, eq=False, init=False, repr=False)
class Model(Statement, Picklable):
    """A process stated by its conditional mean g_k(theta) and variance phi V_k(theta).

    Each function takes the parameters ``p`` and the past ``d``, and is written for one step in
    elementwise NumPy: ``lambda p, d: p.m * d.y[-1] + p.b * d.x``. Besides the data, ``d`` holds
    the conditional mean ``d.mu``, the error ``d.e``, ``d.variance`` and the `states`; a function
    that reads its own past is a recursion. The same functions give the estimators, their exact
    derivatives, the simulator and the PyMC model. Each is called once, here, and recorded: the
    model stays the same whatever becomes of the variables that they read.

    Parameters
    ----------
    mean
        g_k. With several responses it returns a list, read back as ``d.mu_<response>``.
    variance
        V_k, up to the dispersion phi. With several responses it returns a list of variances or a
        nested list of covariances. None means 1 / weights, or 1 where there are none.
    parameters
        Starting values by name, or a list of `Parameter`. Those that only the variance uses are
        estimated from the squared residuals (section 7).
    bounds
        ``(lower, upper)`` by parameter name, with None for no bound.
    weights
        A function of ``d`` alone that gives the CLSE's weights, 1 / lambda_k in (1.1). The
        default is 1 / V_k where that is free of parameters, and otherwise 1.
    response
        What the functions call the response, or a list of such names.
    transform, inverse
        A function of ``d`` that gives the modelled Z_k from the observed response, and one from
        Z_k back to the response, for simulation. Lags are always of the observed response.
    states
        Further series by name, each a function that may read the earlier states, and the past of
        any series. One that needs no missing value runs on through a gap.
    presample
        Values before the first observation and after a gap, by series: numbers, or functions that
        may use `clsebayes.math.average`. Errors and states default to 0, the mean to the average
        response and the variance to the average squared error. Rows whose lags of a column without
        a rule are missing are conditioned on.
    dispersion
        The value of phi where it is known. None estimates it.
    correlated
        With several responses, estimate a dispersion matrix in place of one number.
    nonnegative
        Refuse data with a negative response.
    given
        A function of ``d`` that may read the present response: the event on which the moments are
        conditioned, such as survival. A fit leaves out the steps at which it fails.
    laws
        The exact distributions that suit the model, as names or `Law` objects. The first simulates.
    start
        A function from the observations, of which ``terms.past`` reads the data, to starting values
        by name, each of shape (replicate,) or (replicate, candidate).
    initial
        A function of ``p`` that gives `simulate` its default `initial`. With `odes`, each state's
        value at `t0` by name: a number or a function. One that reads a response's last value, as in
        ``d.y[-1]``, starts again at each observation, which suits a process that is itself noisy.
    odes
        Differential equations: by state, a function for its rate of change. It may read the states,
        the time ``d.t``, and covariates, which hold from each row to the next. The mean reads the
        states by name. The times are those of the fit's `time`, and need not be even.
    t0
        The time of the initial values. It may be left out if each path's first time is 0.
    jumps
        By state, a function for what each row adds to it at its own time, such as a dose. A blank
        counts as 0.
    name, description
        What results call the model, and its equations in words.

    Examples
    --------
    A line whose variance grows with its mean:

    >>> import clsebayes as cb
    >>> model = cb.Model(
    ...     mean=lambda p, d: p.a + p.b * d.x,
    ...     variance=lambda p, d: d.mu,
    ...     parameters={"a": 1, "b": 1},
    ... )
    >>> model.names, model.covariates
    (('a', 'b'), ('x',))

    With two values of x, the line passes through the mean at each.

    >>> cb.fit(model, {"x": [0, 0, 1, 1], "y": [1, 3, 4, 6]}).params.round(4).to_dict()
    {'a': 2.0, 'b': 3.0}
    """

    parameters: tuple[Parameter, ...]
    laws: tuple[Law, ...]
    start: Callable[[Terms], Mapping[str, Any]] | None
    description: str
    _traits: Traits

    def __init__(
        self,
        mean: Moment,
        variance: Moment | None = None,
        *,
        parameters: Mapping[str, float | None] | Iterable[Parameter | str],
        bounds: Bounds | None = None,
        weights: Callable[[Past], Any] | None = None,
        response: str | Sequence[str] = "y",
        transform: Callable[[Past], Any] | None = None,
        inverse: Callable[[Any], Any] | None = None,
        states: Mapping[str, Moment] | None = None,
        presample: Mapping[str, float | Moment] | None = None,
        dispersion: float | None = None,
        correlated: bool = False,
        nonnegative: bool = False,
        given: Callable[[Past], Any] | None = None,
        laws: Law | str | Sequence[Law | str] = (),
        start: Callable[[Terms], Mapping[str, Any]] | None = None,
        initial: Callable[[Values], Any] | Mapping[str, float | Moment] | None = None,
        odes: Mapping[str, Moment] | None = None,
        t0: float | None = None,
        jumps: Mapping[str, Moment] | None = None,
        name: str = "Model",
        description: str = "",
        _traits: Traits | None = None,
    ) -> None:
        checked = as_parameters(parameters, bounds)
        recorded = partial(record, names=[each.name for each in checked])
        self.__dict__.update(
            states={x: recorded(f"state {x!r}", each) for x, each in (states or {}).items()},
            mean=recorded("mean", mean),
            variance=None if variance is None else recorded("variance", variance),
            parameters=checked,
            weights=None if weights is None else record_of_data("weights", weights),
            response=(response,) if isinstance(response, str) else tuple(response),
            transform=None if transform is None else record_of_data("transform", transform),
            inverse=gated(inverse),
            presample={
                series: recorded(f"pre-sample rule of {series!r}", rule) if callable(rule) else rule
                for series, rule in (presample or {}).items()
            },
            dispersion=check_dispersion(dispersion),
            correlated=correlated,
            nonnegative=nonnegative,
            given=None if given is None else record_of_data("event `given`", given),
            laws=(),
            start=gated(start),
            initial=None if isinstance(initial, Mapping) else gated(initial),
            odes=stated_odes(odes, initial, jumps, t0, recorded),
            name=name,
            description=description,
            _traits=_traits or Traits(),
        )
        if correlated and (len(self.response) == 1 or dispersion is not None):
            raise ModelError("correlated=True needs several responses and no fixed dispersion.")
        self._structure  # noqa: B018  # a faulty statement fails here, and not in a later call
        listed = [laws] if isinstance(laws, Law | str) else laws
        self.__dict__["laws"] = tuple(self.law(each) for each in listed)

    @classmethod
    def from_formula(
        cls,
        formula: str | Sequence[str],
        start: Mapping[str, float],
        *,
        variance: str | Sequence[str] | None = None,
        bounds: Bounds | None = None,
        weights: str | None = None,
        states: Mapping[str, str] | None = None,
        presample: Mapping[str, float | str] | None = None,
        odes: Mapping[str, str] | None = None,
        initial: Mapping[str, float | str] | None = None,
        t0: float | None = None,
        jumps: Mapping[str, str] | None = None,
        dispersion: float | None = None,
        correlated: bool = False,
        laws: Law | str | Sequence[Law | str] = (),
        name: str | None = None,
    ) -> "Model":
        """Return a model that is stated in text, as in ``"y ~ r * y[-1] / (1 + y[-1] / K)"``.

        The names in `start` are parameters, ``mu``, ``e`` and ``variance`` are the model's own, and
        the rest are columns; backticks quote any other name. The text is parsed against a list of
        allowed syntax and never run as Python.

        Parameters
        ----------
        formula
            The response, "~" and its conditional mean. The response may be transformed, as in
            ``log(y)``. A list of formulas states several responses.
        start
            A starting value for each parameter, by name.
        variance
            That up to the dispersion, such as "mu"; a list for several responses.
        bounds, weights, states, presample, odes, initial, t0, jumps
            As in `Model`, with expressions in place of functions.
        dispersion, correlated, laws, name
            As in `Model`.

        Examples
        --------
        >>> import clsebayes as cb
        >>> model = cb.Model.from_formula(
        ...     "count ~ r * count[-1] + b * rain", start={"r": 1, "b": 0}, variance="mu"
        ... )
        >>> model.names, model.covariates
        (('r', 'b'), ('rain',))
        """
        parameters = as_parameters(start, bounds)
        names = [each.name for each in parameters]
        parts = statement(formula, names, variance, weights, states or {}, presample or {})
        parts |= equations(names, parts["description"], odes=odes, initial=initial, jumps=jumps)
        parts |= {"t0": t0, "parameters": parameters, "name": name or parts["name"]}
        return cls(**parts, dispersion=dispersion, correlated=correlated, laws=laws)

    @cached_property
    def names(self) -> tuple[str, ...]:
        """The names of the parameters."""
        return tuple(each.name for each in self.parameters)

    @cached_property
    def covariates(self) -> tuple[str, ...]:
        """The columns that the model reads besides its responses."""
        return self._structure.covariates

    @cached_property
    def _structure(self) -> Structure:
        """What the model's functions read."""
        return analyse(self, self.names)

    def law(self, law: Law | str | None = None) -> Law:
        """Return a distribution for one step of the model.

        Parameters
        ----------
        law
            A `Law`, or the name of one of the model's own or of a general one, such as "gamma" or
            "binomial(n)" for the trials in the column n. None gives the one that simulates.
        """
        if isinstance(law, Law):
            return law
        known = {each.name: each for each in (*general_laws(self._structure), *reversed(self.laws))}
        name = law or (self.laws[0].name if self.laws else "normal")
        if chosen := known.get(name) or named_law(self._structure, name):
            return chosen
        names = [*known, *NAMES * (len(self.response) == 1)]
        raise OptionError(f"{self.name} has no law {name!r}. {suggestion(name, names)}")

    def simulate(
        self,
        params: Mapping[str, float],
        n: int | None = None,
        *,
        initial: Any = None,
        covariates: Any = None,
        law: Law | str | None = None,
        replicates: int | None = None,
        groups: int | None = None,
        seed: Any = None,
    ) -> Any:
        """Simulate `n` steps of the process.

        Parameters
        ----------
        params
            The value of each parameter, and of any of the distribution's, such as "dispersion".
            Spreads and correlations are named as in a fit with `random`: "sd_a" and "corr_a_b"
            among the `groups`, or "sd_a[batch]" among the labels of the covariate "batch".
        n
            The number of steps after the initial values. It defaults to what `covariates` covers.
        initial
            The response before the first step: a number, a list from oldest to newest (for
            several responses, one entry each), or a mapping by series, which may also set
            "mu", "e", "variance" and states.
        covariates
            By name: an array with a value for each row, or a function ``(rng, rows) -> array``.
            The times of differential equations are "t".
            The rows of a nested list go to the groups in turn: ``[[0], [1]]`` treats every other.
        law
            The distribution of each step. It defaults to the model's first, or else to "normal".
        replicates
            The number of independent paths, for `fit_many`.
        groups
            The number of groups in one data set.
        seed
            Anything that `numpy.random.default_rng` takes.

        Returns
        -------
        pandas.Series, pandas.DataFrame, xarray.DataArray or xarray.Dataset
            A Series, or a DataFrame where there are covariates or several responses. The initial
            values that a fit conditions on come first. With `replicates`, a DataArray on
            (replicate, time), or a Dataset of them. With `groups`, a DataFrame by "group" and
            "step".

        Examples
        --------
        After three generations with m = 2, ten ancestors have 80 descendants on average.

        >>> import clsebayes as cb
        >>> model = cb.models.GaltonWatson()
        >>> paths = model.simulate({"m": 2}, n=3, initial=10, replicates=20_000, seed=1)
        >>> paths.mean("replicate").values.round().tolist()
        [10.0, 20.0, 40.0, 80.0]
        """
        chosen = self.law(law)
        for name, count in (("n", n), ("replicates", replicates), ("groups", groups)):
            if count is not None:
                check_count(name, count)
        if groups and replicates:
            raise OptionError("Give groups or replicates. run_study draws many sets of groups.")
        values, factors = true_values(self, chosen, params, groups), self._traits.by.values()
        covariates = variation.with_positions(covariates, factors)
        population, rng = population_of(self, values), generator(seed)
        dealt, paths = variation.for_groups(covariates, groups), groups or replicates or 1
        own = population.draw(values, dealt, groups, replicates or 1, rng)
        drawn = simulate_columns(self, Request(own, n, initial, dealt, chosen, paths, rng))
        named = {name for grouping in population.groupings for name in grouping.columns}
        labels = variation.label_columns(dealt, named, drawn[self.response[0]].shape)
        table = labelled(self._structure, {**drawn, **labels}, chosen, replicates, groups)
        return table if replicates else variation.with_labels(table, covariates, factors)

    def __repr__(self) -> str:
        return f"<Model {self.name}: {', '.join(self.names)}>"


def check_dispersion(dispersion: float | None) -> float | None:
    """Return a known dispersion as a float, or say why it cannot be one."""
    if dispersion is None:
        return None
    value = check_value(Parameter("dispersion", lower=0), dispersion, "fixed value")
    if value == 0:
        raise ModelError("A fixed dispersion must be above 0. Leave it out to estimate it.")
    return value


def true_values(model: Model, law: Law, params: Any, groups: int | None = None) -> dict[str, float]:
    """Return a checked value for each parameter of `model` and `law`, and for the spreads given."""
    population = population_of(model, params if hasattr(params, "items") else ())
    if not groups and (plain := [x for x in population.groupings if not x.columns]):
        raise ModelError(
            f"{plain[0].spreads[0]!r} is a spread among groups. Give their number with groups= / "
            "--groups."
        )
    parameters = (*law.parameters, *model.parameters, *population.parameters)
    values = {each.name: each.start for each in law.parameters if each.start is not None}
    values |= match_values(parameters, params, "value")
    if missing := [each.name for each in parameters if each.name not in values]:
        raise ModelError(f"A simulation needs a value for {', '.join(map(repr, missing))}.")
    return values


def population_of(model: Model, truth: Any) -> Population:
    """Return the spreads among the true values. The levels of a parameter may share one."""
    own = {parameter.name: parameter for parameter in model.parameters}
    listed = {name: [name] for name in own}
    listed |= {name: blocks.level_names(name, x) for name, x in model._traits.by.items()}
    members = {name: [own[level] for level in levels] for name, levels in listed.items()}
    return Population(members, [name for name in dict(truth) if name not in own])


def simulate_columns(model: Model, request: Request) -> Mapping[str, Array]:
    """Return the responses and covariates by name, each of shape (replicate or 1, row)."""
    simulator = model._traits.simulator
    return simulator(request) if simulator else run_process(model._structure, request)
