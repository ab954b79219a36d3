"""Study files: the arguments of `run_study` in TOML. Nothing in one is run as code."""

import re
import tomllib
from collections.abc import Callable, Mapping
from functools import partial
from pathlib import Path
from typing import Any

import pandas as pd

from clsebayes import limits
from clsebayes.data.files import opening
from clsebayes.data.spelling.source import as_written
from clsebayes.errors import DataError, LimitError, OptionError, check_choice
from clsebayes.models.catalogue import WRAPPING, wrapped
from clsebayes.models.model import Model
from clsebayes.studies.planning import scenarios

KEYS = (
    *("model", "truth", "n", "initial", "covariates", "law", "generator", "targets", "scenarios"),
    *("groups", "by", "methods", "options", "replicates", "prob", "given_survival", "seed"),
)
_STATEMENT = {
    "formula": str | list,
    "start": dict,
    "variance": str | list,
    "bounds": dict,
    "weights": str,
    "states": dict,
    "presample": dict,
    "dispersion": int | float,
    "correlated": bool,
    "laws": str | list,
    "name": str,
    "ar_errors": int,
    "state_space": bool,
    "observation_variance": int | float | str,
    "reporting": int | float,
    "first_state": str,
}
_CURLY = "\u201c\u201d\u201e\u2018\u2019"


def read_study(path: str) -> dict[str, Any]:
    """Return the arguments of `run_study` that a file states; "-" is standard input."""
    name, content = opening.name_of(path), opening.read_bytes(path)
    if len(content) > limits.STUDY_FILE_BYTES:
        raise LimitError(
            f"{name} has {len(content):,} bytes, past the limit of {limits.STUDY_FILE_BYTES:,} "
            "for a study file. Put long covariates in a table, and give its file name."
        )
    try:
        given = _parse(opening.decode(content, None, name)[0], name)
    except DataError as error:
        raise DataError(
            re.sub(" or a workbook| Save the table.*| If it is text.*", "", str(error))
        ) from None
    for key in given:
        check_choice(f"key in {name}:", key, KEYS)
    if "model" not in given:
        raise OptionError(f'{name} must name a model, as in model = "galton-watson".')
    return _settings(given, partial(_table, Path(path).expanduser().parent, _by_columns(given)))


def _parse(text: str, name: str) -> dict[str, Any]:
    # A word processor leaves these where a space or a minus was typed.
    text = re.sub("[\u00a0\u2009\u202f]", " ", text).replace("\u2212", "-")
    try:
        return tomllib.loads(text)
    except RecursionError:
        raise LimitError(f"The lists or tables in {name} nest too deeply.") from None
    except ValueError as error:
        at = re.search(r"line (\d+)", str(error))
        line = text.split("\n")[int(at[1]) - 1].strip() if at else ""
        hint = "Put text in straight quotes, and write numbers as 1.5 or 1e8."
        if any(each in line for each in _CURLY):
            hint = "Replace the curly quotes with straight ones."
        elif "overwrite" in str(error) or "twice" in str(error):
            hint = "Give each key once."
        shown = f" The line is {line!r:.120}." if line else ""
        raise DataError(f"{name} is not valid TOML: {error!s:.200}.{shown} {hint}") from None


def _settings(given: Mapping[str, Any], read: Callable[[str], dict[str, Any]]) -> dict[str, Any]:
    """Build the models and read the tables that the top level or one scenario names."""
    found = dict(given)
    for key, value in given.items():
        if key == "model":
            found[key] = _model(value)
        elif key == "generator":
            labelled = isinstance(value, dict) and not set(value) & {"formula", "start", *WRAPPING}
            found[key] = (
                {k: _model(x) for k, x in value.items()} if labelled else _each(_model, value)
            )
        elif key == "covariates":
            found[key] = _each(lambda x: read(x) if isinstance(x, str) else x, value)
        elif key == "scenarios":
            found[key] = _each(lambda x: _scenario(x, read), value)
        elif key == "methods":
            found[key] = _each(_methods, value)
        if isinstance(value, dict) and key in ("truth", "targets", "covariates", "initial"):
            _check_place(value, key)
    return found


def _check_place(table: Mapping[str, Any], heading: str) -> None:
    """A key that follows a [heading] belongs to that table, which is seldom meant for these."""
    for key in ("replicates", "seed", "methods", "given_survival", "model", "groups"):
        if key in table:
            raise OptionError(
                f"{key!r} stands under [{heading}], so it is read as one of its names. Move it "
                "above the first heading."
            )


def _each(build: Any, value: Any) -> Any:
    return [build(each) for each in value] if isinstance(value, list) else build(value)


def _scenario(given: Any, read: Callable[[str], dict[str, Any]]) -> dict[str, Any]:
    changes = scenarios.by_name("the settings of each scenario", given)
    for key in changes:
        check_choice("key of a scenario", key, scenarios.KEYS)
    return _settings(changes, read)


def _methods(given: Any) -> Any:
    def method(table: Any) -> Any:
        stated = isinstance(table, dict) and "model" in table
        return table | {"model": _model(table["model"])} if stated else table

    if not isinstance(given, dict) or isinstance(given.get("method"), str):
        return method(given)
    return {label: method(each) for label, each in given.items()}


def _model(given: Any) -> Any:
    """Return the name of a built-in model as it is, and build one that a table states."""
    if not isinstance(given, dict):
        return given
    for key, value in given.items():
        if key in KEYS:
            raise OptionError(f"{key!r} is no part of a model. Move it above the first heading.")
        check_choice("key of a model", key, _STATEMENT)
        if not isinstance(value, _STATEMENT[key]):  # type: ignore[arg-type]
            raise OptionError(f"A model's {key} cannot be {value!r:.80}.")
    if not given.keys().isdisjoint(WRAPPING):
        plain = _model({key: value for key, value in given.items() if key not in WRAPPING})
        return wrapped(scenarios.as_model(plain), given)
    if set(given) == {"name"}:
        return given["name"]
    if not {"formula", "start"} <= set(given):
        raise OptionError(
            'A model is a name, as in model = "inar(2)", or a table with a formula and a start for '
            "each of its parameters."
        )
    try:
        return Model.from_formula(**given)
    except (TypeError, ValueError, AttributeError) as error:
        raise OptionError(f"A part of the model has the wrong kind of value: {error}.") from error


def _by_columns(given: Any, inside: bool = False) -> list[str]:
    """Return the columns that a `by` names, at any depth of the file."""
    if isinstance(given, dict):
        return [x for key, part in given.items() for x in _by_columns(part, inside or key == "by")]
    if isinstance(given, list):
        return [x for part in given for x in _by_columns(part, inside)]
    return [str(given)] * inside


def _table(home: Path, labels: list[str], file: str) -> dict[str, Any]:
    from clsebayes.data.files.reading import read_table

    table = read_table(home / file)
    columns = {str(name): x.to_numpy() for name, x in table.items() if x.dtype.kind in "iufbO"}
    for name in columns.keys() & labels:
        # Saved studies name their levels by number, so only labels that it would merge are text.
        written = as_written(table, pd.Index(table[name]))
        if written.nunique() > table[name].nunique():
            columns[name] = written.to_numpy(object)
    return columns
