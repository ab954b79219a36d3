"""Reading the draws of a posterior by name, in whatever form they come."""

import re
from collections.abc import Iterable
from typing import Any

import numpy as np
import pandas as pd
from scipy import special

from clsebayes.errors import OptionError, check_choice
from clsebayes.models.evaluation.terms import Array

LABELLED = "labelled_by"
"""The attribute of a variable that names the coordinate by which its elements are called."""
MATCHES = "matches"
"""The attribute of a variable that holds its entry in the `match` of `sample`."""

_INVERSES = {"": np.positive, "log": np.exp, "sqrt": np.square, "logit": special.expit}


def coordinate(labels: pd.Index, *, unique: bool = True) -> Array:
    """Return labels as numbers, dates or text that NetCDF holds."""
    if unique and not labels.is_unique:
        return np.arange(len(labels))
    if isinstance(labels, pd.MultiIndex):
        return np.array([" ".join(map(str, each)) for each in labels])
    values = labels.to_numpy()
    return values if values.dtype.kind in "iufM" else np.array(labels.astype(str), dtype=str)


def labelled(posterior: Any) -> Any:
    """Return a copy of a Dataset in which the elements of a vector are called by its coordinate."""
    posterior = posterior.copy()
    for variable in posterior.data_vars.values():
        own = [dim for dim in variable.dims if dim not in ("chain", "draw")]
        if len(own) == 1 and own[0] in posterior.indexes and posterior.indexes[own[0]].is_unique:
            variable.attrs[LABELLED] = own[0]
    return posterior


def with_fit_names(posterior: Any) -> Any:
    """Return a `labelled` copy that also has each variable under the name that a fit gives it.

    That is its own without a nested model's prefix, or the one that it was matched to: plain, or
    within a log, a square root or a logit. A name that two variables claim is given to neither.
    """
    posterior = labelled(posterior)
    claims: dict[str, list[Any]] = {}
    for name, variable in posterior.data_vars.items():
        text = "".join(str(variable.attrs.get(MATCHES, name.rpartition("::")[2])).split())
        within = re.fullmatch(r"(log|sqrt|logit)\((\w+)\)", text)
        function, own = within.groups() if within else ("", text)
        if own.isidentifier() and (own not in posterior or (own == name and function)):
            values = _INVERSES[function](variable.to_numpy())
            claims.setdefault(own, []).append(variable.copy(data=values))
    found = {name: each[0] for name, each in claims.items() if len(each) == 1}
    for name, variable in found.items():
        variable.attrs[MATCHES] = name
    return posterior.assign(found)


def posterior_of(given: Any) -> Any:
    """Return as a Dataset the posterior of a DataTree or InferenceData, or draws by themselves."""
    import xarray as xr

    if isinstance(given, np.ndarray | list | tuple | pd.Series):
        values = np.atleast_2d(given)
        given = xr.DataArray(values, dims=("chain", "draw", *map(str, range(values.ndim - 2))))
    if isinstance(given, xr.DataArray):
        given = given.to_dataset(name="draws" if given.name is None else given.name)
    if not isinstance(given, xr.Dataset) and hasattr(given, "get"):
        given = given.get("posterior", given)
    draws = given.to_dataset() if isinstance(given, xr.DataTree) else given
    if isinstance(draws, xr.Dataset) and "draw" in draws.dims:
        draws = draws if "chain" in draws.dims else draws.expand_dims("chain")
        drawn = {"chain", "draw"}.issubset
        names = [x for x, y in draws.items() if drawn(y.dims) and y.dtype.kind in "iufb" and y.size]
        if names:
            return draws[names]
    raise OptionError(
        "A posterior must be a DataTree or an InferenceData with the group 'posterior', or numbers "
        f"on (chain, draw), but it is {type(given).__name__!r} and has no such draws."
    )


def draws_of(tree: Any, names: Iterable[str] | None = None) -> dict[str, Array]:
    """Return the posterior's draws on (chain, draw), with an entry for each element of an array.

    A name is that of a variable, or of one element, as "Vm[treated]".
    """
    posterior = posterior_of(tree)
    variables: dict[str, dict[str, Array]] = {}
    for name, variable in posterior.data_vars.items():
        values = variable.variable.transpose("chain", "draw", ...).to_numpy()
        keys = [f"{name}{list(index) or ''}" for index in np.ndindex(values.shape[2:])]
        if values.ndim == 3 and variable.attrs.get(LABELLED) in variable.coords:
            keys = [f"{name}[{label}]" for label in variable[variable.attrs[LABELLED]].to_numpy()]
        columns = np.moveaxis(values.reshape(*values.shape[:2], len(keys)), 2, 0)
        variables[name] = dict(zip(keys, columns, strict=True))
    every = {key: draws for variable in variables.values() for key, draws in variable.items()}
    if names is None:
        return every
    chosen: dict[str, Any] = {}
    for name in names:
        if name not in every:
            check_choice("variable", name, variables)
        chosen |= variables[name] if name in variables else {name: every[name]}
    return chosen
