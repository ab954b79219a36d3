"""Running a process forward over the terms of a series, for simulation, bootstrap and forecast."""

from collections import defaultdict
from collections.abc import Mapping
from typing import Any

import numpy as np
from numpy.random import Generator

from clsebayes import limits
from clsebayes.data.series.lags import earlier_rows
from clsebayes.errors import LimitError, ModelError, OptionError
from clsebayes.models.distributions.laws import Law
from clsebayes.models.evaluation.scope import Past, Values, present
from clsebayes.models.evaluation.terms import Array, Terms
from clsebayes.models.structure import Structure


def run_forward(
    structure: Structure,
    terms: Terms,
    values: Mapping[str, Any],
    presample: Mapping[str, Any],
    law: Law,
    rng: Generator,
    replicates: int,
    first: int = 0,
) -> dict[str, Array]:
    """Draw the response anew at each term from `first` on, and keep every other row as it is.

    Parameters
    ----------
    values
        The parameters of the model and of the law, as numbers or arrays of shape (replicate, 1)
        or, for one that varies in time, (replicate, term).
    presample
        The value before a run of each series in ``structure.remembered``, likewise.

    Returns
    -------
    Every column, the responses with shape (replicate, row).
    """
    if law.draw is None:
        raise OptionError(f"The law {law.name!r} has no `draw`, so it cannot simulate.")
    transformed = structure.transform is not None and not law.untransformed
    if transformed and structure.inverse is None:
        raise ModelError(
            "The transform of the response has no known inverse, so the model cannot simulate. "
            "Give Model an `inverse`, or transform the column in the data."
        )
    observations = terms.observations
    columns = dict(observations.columns)
    for name in structure.response:
        columns[name] = np.array(
            np.broadcast_to(columns[name], (replicates, len(observations.step)))
        )
    earlier: dict[int, Any] = {}
    history: dict[str, dict[int, Any]] = defaultdict(dict)
    dynamic = any(lag and name not in structure.covariates for name, lag in structure.inputs)
    dynamic |= any(name in structure.defined_by for name in structure.remembered)

    def before(name: str) -> Any:
        value = presample[name]
        return value[:, span] if np.shape(value)[1:] > (1,) else value

    def read(name: str, lag: int) -> Any:
        if name not in columns:
            if name not in structure.defined_by:
                raise ModelError(f"The law reads the column {name!r}, which the model does not.")
            return history[name][term - lag] if terms.run[term] >= lag else before(name)
        if lag not in earlier:
            earlier[lag] = earlier_rows(observations, lag)[terms.rows]
        rows = earlier[lag][span]
        value = columns[name][:, rows]
        if lag and name in presample:
            return np.where((rows < 0) | np.isnan(value), before(name), value)
        return value

    p, d = Values(values), Past(read)
    varying = {name: each for name, each in values.items() if np.shape(each)[1:] > (1,)}
    # Without feedback, all the terms are drawn at once.
    spans = [slice(k, k + 1) for k in range(len(terms))] if dynamic else [slice(first, len(terms))]
    with np.errstate(all="ignore"):
        for span in spans:
            term, shape = span.start, (replicates, span.stop - span.start)
            vars(p).update((name, each[:, span]) for name, each in varying.items())
            for name, function in structure.equations.items():
                value = present(function(p, d))
                if name != "mu":
                    history[name][term] = value
                    continue
                for mean, each in zip(structure.means, _listed(value), strict=True):
                    history[mean][term] = each + np.zeros(shape)
            if term >= first:
                drawn = _draw(structure, law, p, d, rng, terms, term)
                for name, each in zip(structure.response, drawn, strict=True):
                    columns[name][:, terms.rows[span]] = (
                        structure.inverse(each) if transformed and structure.inverse else each
                    )
            if any(name in structure.remembered for name in structure.errors):
                observed = (
                    structure.transform(d)
                    if structure.transform
                    else [d[n] for n in structure.response]
                )
                for error, mean, each in zip(
                    structure.errors, structure.means, _listed(present(observed)), strict=True
                ):
                    history[error][term] = each - history[mean][term]
    return columns


def _listed(value: Any) -> list[Any]:
    return value if isinstance(value, list) else [value]


def _draw(
    structure: Structure, law: Law, p: Values, d: Past, rng: Generator, terms: Terms, term: int
) -> list[Any]:
    """Draw one step, or say why the process cannot go on."""
    assert law.draw is not None
    largest = max(np.abs(d[name][0]).max() for name in structure.means)
    if largest > (limits.COUNT if law.discrete else 1e150):
        raise LimitError(
            f"The simulation overflows at {terms.describe(term)}: the mean is {largest:.3g}"
            + (", past the largest exact count, 2**53" if law.discrete else "")
            + ". Simulate fewer steps, or a process that grows more slowly."
        )
    try:
        drawn = _listed(present(law.draw(p, d, rng)))
        if all(np.isfinite(each).all() for each in drawn):
            return drawn
        cause = "its mean or variance is undefined or negative"
    except ValueError as error:
        cause = f"its moments are out of range ({error})"
    raise ModelError(
        f"The law {law.name!r} cannot be drawn from {terms.describe(term)} on: {cause}. Check the "
        "parameters and the initial values, or choose another law, such as 'poisson' for counts."
    )
