"""Study files: the arguments of `run_study` in TOML. Nothing in one is run as code."""

import inspect
import tomllib
from collections.abc import Callable, Mapping
from functools import partial
from pathlib import Path
from typing import Any

import pandas as pd

from clsebayes import limits
from clsebayes.data.files import opening
from clsebayes.data.files.reading import read_table
from clsebayes.data.spelling.source import as_written
from clsebayes.errors import DataError, OptionError, check_choice
from clsebayes.models.catalogue import WRAPPING, wrapped
from clsebayes.models.model import Model
from clsebayes.studies.planning import scenarios
from clsebayes.studies.planning.arguments import as_model, as_whole, by_name

_OF_STUDY = ("model", "methods", "replicates", "given_survival", "seed")
_KEYS = (*scenarios.KEYS, *_OF_STUDY, "scenarios", "options", "prob", "null")
# Any name may stand in these, so a key that follows their [heading] by mistake would be lost.
_OPEN_ENDED = ("truth", "targets", "covariates", "initial", "null")
_OF_MODEL = (*inspect.signature(Model.from_formula).parameters, *WRAPPING)


def read_study(path: str) -> dict[str, Any]:
    """Return the arguments of `run_study` that a file states; "-" is standard input."""
    name, content = opening.name_of(path), opening.read_bytes(path)
    as_whole(f"The number of bytes in {name}", len(content), 0, limits.STUDY_FILE_BYTES)
    try:
        given = tomllib.loads(opening.decode(content, None, name)[0])
    except DataError:
        raise DataError(f"{name} cannot be read as text. Save it in UTF-8.") from None
    except (ValueError, RecursionError) as error:
        raise DataError(f"{name} is not valid TOML: {error!s:.200}.") from None
    for key in given:
        check_choice(f"key in {name}:", key, _KEYS)
    if "model" not in given:
        raise OptionError(f'{name} must name a model, as in model = "galton-watson".')
    return _settings(partial(_table, Path(path).expanduser().parent, _by_columns(given)), given)


def _settings(read: Callable[[Any], Any], given: Any) -> dict[str, Any]:
    """Build the models and read the tables that the top level or one scenario names."""
    settings = by_name("the settings of each scenario", given)
    builders: dict[str, Callable[[Any], Any]] = {
        "model": _model,
        "generator": _generators if isinstance(settings.get("generator"), dict) else _model,
        "covariates": read,
        "scenarios": partial(_settings, read),
        "methods": _methods,
    }
    for key, value in settings.items():
        open_ended = key in _OPEN_ENDED and isinstance(value, dict)
        if open_ended and (stray := [name for name in (*_OF_STUDY, "groups") if name in value]):
            raise OptionError(f"{stray[0]!r} is under [{key}]. Move it above the first heading.")
        if build := builders.get(key):
            settings[key] = list(map(build, value)) if isinstance(value, list) else build(value)
    return settings


def _generators(given: dict[str, Any]) -> Any:
    if given.keys().isdisjoint({"formula", "start", *WRAPPING}):
        return {label: _model(model) for label, model in given.items()}
    return _model(given)


def _methods(given: Any) -> Any:
    def method(table: Any) -> Any:
        stated = isinstance(table, dict) and "model" in table
        return table | {"model": _model(table["model"])} if stated else table

    if not isinstance(given, dict) or isinstance(given.get("method"), str):
        return method(given)
    return {label: method(table) for label, table in given.items()}


def _model(given: Any) -> Any:
    """Return the name of a built-in model as it is, and build one that a table states."""
    if not isinstance(given, dict):
        return given
    for key in given:
        if key in _KEYS and not (key == "initial" and "odes" in given):
            raise OptionError(f"{key!r} is no part of a model. Move it above the first heading.")
        check_choice("key of a model", key, _OF_MODEL)
    plain = {key: value for key, value in given.items() if key not in WRAPPING}
    if "name" in plain:
        plain["name"] = str(plain["name"])
    try:
        model = plain["name"] if set(plain) == {"name"} else Model.from_formula(**plain)
        return model if len(plain) == len(given) else wrapped(as_model(model), given)
    except (TypeError, ValueError, AttributeError) as error:
        raise OptionError(f"A part of the model is missing or of a wrong kind: {error}.") from error


def _by_columns(given: Any, inside: bool = False) -> list[str]:
    """Return the columns that a `by` names, at any depth of the file."""
    if isinstance(given, Mapping):
        return [x for key, part in given.items() for x in _by_columns(part, inside or key == "by")]
    if isinstance(given, list):
        return [x for part in given for x in _by_columns(part, inside)]
    return [str(given)] * inside


def _table(home: Path, labels: list[str], given: Any) -> Any:
    """Return the covariates in the file that a text names, and any others as they are."""
    if not isinstance(given, str):
        return given
    table = read_table(home / given)
    columns = {str(name): x.to_numpy() for name, x in table.items() if x.dtype.kind in "iufbO"}
    for name in columns.keys() & labels:
        # Saved studies name their levels by number, so only labels that it would merge are text.
        written = as_written(table, pd.Index(table[name]))
        if written.nunique() > table[name].nunique():
            columns[name] = written.to_numpy(object)
    return columns
