"""The renewal process of an epidemic: a branching process in which infection takes time."""

from collections.abc import Iterator, Mapping
from numbers import Real
from typing import Any

import numpy as np
import pandas as pd

from clsebayes.data.series.observations import Observations
from clsebayes.errors import DataError, OptionError, check_choice
from clsebayes.graph.operations import lagsum, pick, smooth
from clsebayes.graph.scope import Past, Values
from clsebayes.graph.splines import Request
from clsebayes.models.evaluation.terms import Array, Terms
from clsebayes.models.model import Model
from clsebayes.models.parameter import Parameter
from clsebayes.models.traits import Traits

_LONGEST, _TAIL = 365, 1e-3
_MOST_SEEDS = 20
"""An outbreak whose first count is larger was under way before the series began."""
_WEEKDAYS = tuple(f"weekday{day}" for day in range(2, 8))


def Renewal(
    serial_interval: Any,
    r: str = "smooth",
    *,
    imported: str | None = None,
    weekday: bool | str = False,
    k: int | None = None,
) -> Model:
    """Return the model of daily cases as R times earlier cases, weighted by the serial interval.

    The variance is proportional to the mean. ``fit.derive("R")`` gives R by day. There are taken to
    be no cases before the first day. But if that has over 20, the outbreak was under way, and the
    days that still lack over 5% of the serial interval only serve as lags. A day on which no
    earlier case can infect is left out, so its cases count as imported.

    Parameters
    ----------
    serial_interval
        A mapping, Series or two-column table from the lag in days to its weight, or a frozen SciPy
        distribution. A continuous one is shared between the two nearest days, from a lag of 1 up.
    r
        "smooth" has R = exp(log_R + s(step)), and "constant" has the parameter R. That smooth is
        penalised as a random walk, which follows a sudden change and forecasts no trend.
    imported
        A column of cases infected elsewhere. They infect others, and the response excludes them.
    weekday
        Whether reporting depends on the day of the week. ``weekday2`` to ``weekday7`` are its logs
        against the day of the first row. Paths that start on different days need the name of a
        column that numbers the days, of which a multiple of 7 is then the first.
    k
        The number of B-splines, by default one for every four days, or seven with `weekday`.

    Examples
    --------
    >>> import clsebayes as cb
    >>> model = cb.models.Renewal({1: 0.5, 2: 0.5}, r="constant")
    >>> cb.fit(model, [2, 3, 4, 7, 11]).params.round(3).to_dict()
    {'R': 2.0}
    """
    check_choice("r", r, ("smooth", "constant"))
    if k is not None and (r == "constant" or not (isinstance(k, int) and k >= 5)):
        raise OptionError(f"k goes with r='smooth', and is a whole number from 5, not {k!r:.40}.")
    weights = serial_weights(serial_interval)
    complete = min(lag for lag in weights if sum(weights.get(x, 0) for x in range(lag + 1)) >= 0.95)

    def reporting(p: Values, d: Past, lag: int) -> Any:
        if not weekday:
            return 1.0
        shares = [1.0, *(np.exp(p[name]) for name in _WEEKDAYS)]
        return pick((d["step" if weekday is True else weekday] - lag) % 7, shares)

    def infectious(d: Past, own: Mapping[int, float] = weights) -> Any:
        return lagsum(d.y, own) + (lagsum(d[imported], own) if imported else 0.0)

    def mean(p: Values, d: Past) -> Any:
        rate = p.R if r == "constant" else d.R
        if not weekday:
            return rate * infectious(d)
        weeks = {day: {x: y for x, y in weights.items() if x % 7 == day} for day in range(7)}
        parts = (infectious(d, own) / reporting(p, d, day) for day, own in weeks.items() if own)
        return rate * reporting(p, d, 0) * sum(parts)

    def curve(p: Values, d: Past) -> Any:
        return np.exp(p.log_R + smooth(d.step, Request(k, None, 7.0 if weekday else 4.0, order=1)))

    def usable(terms: Terms) -> Array:
        _check_daily(data := terms.observations, ["y", *filter(None, [imported])], weekday is True)
        first = data.columns["y"][:, data.time.starts[data.path[terms.rows]]]
        too_early = (first > _MOST_SEEDS) & (data.step[terms.rows] < complete)
        return (infectious(terms.past) > 0) & ~too_early

    def doubts(p: Values, terms: Terms) -> Iterator[str]:
        cases = terms.past.y[0][0]
        later = (infectious(terms.past)[0] == 0) & (cases > 0) & (cases.cumsum() > cases)
        if later.any() and terms.groups is None:
            yield (
                f"No earlier case can have infected those at {terms.describe(int(later.argmax()))}"
                ", so they count as imported. If more were, name their column with imported=."
            )

    level = Parameter("R", 1.0, lower=0) if r == "constant" else Parameter("log_R", 0.0)
    return Model(
        mean=mean,
        variance=lambda p, d: d.mu,
        states={} if r == "constant" else {"R": curve},
        parameters=[level, *(Parameter(name, 0.0) for name in _WEEKDAYS if weekday)],
        nonnegative=True,
        laws=("poisson", "negative-binomial"),
        name=f"Renewal({r})",
        description=f"mean = R times the cases of the last {max(weights)} days, by the serial "
        f"interval{', with a weekday effect' * bool(weekday)}; variance = mean",
        _traits=Traits(usable=usable, doubts=doubts),
    )


def _check_daily(data: Observations, counts: list[str], by_weekday: bool) -> None:
    """Refuse other steps than days, and a gap, which would cost a whole serial interval."""
    spacing = data.time.spacing
    if spacing and spacing.scale != "number" and (spacing.scale, spacing.size) != ("day", 1):
        raise DataError(
            f"The serial interval is in days, but one step of the data is {spacing.unit}. Give a "
            "row for each day, or time='row' and the serial interval in those steps."
        )
    if by_weekday and spacing and data.time.times is not None:
        firsts = spacing.position(data.time.times[data.time.starts])
        if np.ptp(np.floor(firsts) % 7):
            raise DataError(
                "The groups begin on different days of the week. Give weekday= the name of a "
                "column that numbers the days."
            )
    (seen,) = np.isfinite([data.columns[name][0] for name in counts]).all(axis=0).nonzero()
    for row in seen[:-1][(np.diff(data.step[seen]) > 1) & (np.diff(data.path[seen]) == 0)][:1]:
        raise DataError(
            f"The count of the day after {data.describe(int(row))} is missing, and the days that "
            "follow depend on it. Fill it in, with 0 if there were no cases."
        )


def serial_weights(given: Any) -> dict[int, float]:
    """Return the positive weights of a serial interval by lag, scaled to add up to 1."""
    if hasattr(given, "cdf") and hasattr(given, "dist"):
        given = _discretised(given)
    if isinstance(given, pd.DataFrame):
        if given.shape[1] != 2:
            raise OptionError("The serial interval's table needs two columns: lag and weight.")
        given = given.set_index(given.columns[0]).iloc[:, 0]
    if not hasattr(given, "items") or getattr(given, "ndim", 1) != 1:
        raise OptionError(
            "Give the serial interval by lag, as in {1: 0.2, 2: 0.5, 3: 0.3}, or as a frozen SciPy "
            "distribution. A bare list does not say whether it starts at lag 0 or 1."
        )
    weights: dict[int, float] = {}
    for lag, weight in given.items():
        if (
            not (isinstance(lag, Real) and 0 <= float(lag) <= _LONGEST and lag % 1 == 0)
            or lag in weights
        ):
            raise OptionError(
                f"Give each lag once, in whole days from 0 to {_LONGEST}, unlike {lag!r}."
            )
        if not (isinstance(weight, Real) and 0 <= float(weight) < np.inf):
            raise OptionError(f"The serial interval's weight at lag {lag} is {weight!r:.40}.")
        weights[int(float(lag))] = float(weight)
    if weights.get(0):
        raise OptionError(
            f"The serial interval has the weight {weights[0]:g} at lag 0, but no case infects on "
            "its own day. If that is the weight of lag 1, number the lags from 1."
        )
    if not abs((total := sum(weights.values())) - 1) <= 0.02:
        raise OptionError(f"The serial interval's weights add up to {total:.4g}, and not to 1.")
    return {lag: weight / total for lag, weight in sorted(weights.items()) if weight}


def _discretised(distribution: Any) -> dict[int, float]:
    last = np.ceil(distribution.ppf(1 - _TAIL))
    if not 1 <= last <= _LONGEST or distribution.cdf(-0.5) > 0.05:
        raise OptionError(
            f"The serial interval must lie between 1 and {_LONGEST} days, but this one runs from "
            f"{distribution.ppf(_TAIL):.4g} to {last:.4g}."
        )
    lags = np.arange(1, int(last) + 1)
    if hasattr(distribution, "pmf"):
        masses = distribution.pmf(lags)
    else:
        # Onsets are known to the day, so a delay is spread over a day on either side.
        edges = lags[:, None] + (np.arange(200) + 0.5) / 200
        masses = (distribution.cdf(edges) - distribution.cdf(edges - 1)).mean(axis=1)
    return dict(zip(lags.tolist(), (masses / masses.sum()).tolist(), strict=True))
