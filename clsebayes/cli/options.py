"""The groups of options that commands share, and their translation for the library."""

import dataclasses
import re
from contextlib import suppress
from dataclasses import dataclass
from typing import TYPE_CHECKING, Annotated, Any

from clsebayes.cli.commands import option
from clsebayes.errors import OptionError, check_choice

if TYPE_CHECKING:
    import pandas as pd

    from clsebayes.models.model import Model

MODEL, DATA, READER, ESTIMATION = "Model", "Columns", "Reading the file", "Estimation"

Text = str | None
Texts = list[str] | None


Prob = Annotated[float, option(None, "P", "The probability of each interval.")]
Seed = Annotated[int | None, option(None, "N", "Makes the random numbers repeatable.", least=0)]
Replicates = Annotated[int | None, option(None, "N", "The size of a bootstrap.", least=1)]


def pairs(given: Texts, flag: str, example: str) -> dict[str, str]:
    """Return the texts of a repeated option NAME=TEXT by name."""
    found: dict[str, str] = {}
    for each in given or ():
        name, _, text = (part.strip() for part in each.partition("="))
        if not name or not text:
            raise OptionError(
                f"{flag} takes a name and a value, as in {example}, not {each!r:.80}."
            )
        if name in found:
            raise OptionError(f"{flag} gives {name!r} twice. Keep one.")
        found[name] = text
    return found


def number(text: str, subject: str) -> float:
    """Return `text` as a number, or say which option it spoils."""
    try:
        return float(text)
    except ValueError:
        raise OptionError(
            f"{subject} must be a number such as 1.5 or 1e8, but it is {text!r:.80}."
        ) from None


def numbers(given: Texts, flag: str) -> dict[str, float]:
    """Return the numbers of a repeated option NAME=VALUE, which may also be joined by commas."""
    split = [part for each in given or () for part in re.split(r",(?=[^,=]+=)", each)]
    texts = pairs(split, flag, f"{flag} K=100")
    return {name: number(text, f"{flag} {name}") for name, text in texts.items()}


def _ends(text: str) -> list[str | None]:
    """Return the parts of FIRST:LAST, with None for one that is left out."""
    parts = re.split(r"\.\.|," if ".." in text or "," in text else ":", text.strip("()[] "))
    return [None if each.strip().lower() in ("", "none") else each.strip() for each in parts]


@dataclass(frozen=True)
class ModelOptions:
    """A built-in model or a formula."""

    model: Annotated[
        Text, option(MODEL, "NAME", "A built-in model, such as galton-watson or 'inar(2)'.")
    ] = None
    formula: Annotated[
        Texts,
        option(MODEL, "TEXT", "Your own mean, as in 'y ~ r * y[-1]'. One for each response."),
    ] = None
    start: Annotated[
        Texts,
        option(MODEL, "NAME=VALUE", "A starting value. Give one for each parameter of a formula."),
    ] = None
    variance: Annotated[
        Texts, option(MODEL, "TEXT", "A formula's variance up to the dispersion, such as mu.")
    ] = None
    bound: Annotated[
        Texts,
        option(MODEL, "NAME=LOW:HIGH", "Bounds, as in p=0:1 or K=0:."),
    ] = None
    state: Annotated[
        Texts, option(MODEL, "NAME=TEXT", "A further series of a formula, which may read its past.")
    ] = None
    presample: Annotated[
        Texts, option(MODEL, "NAME=TEXT", "The value of a formula's series before the first step.")
    ] = None
    correlated: Annotated[
        bool, option(MODEL, None, "The errors of several formulas are correlated.", "--correlated")
    ] = False
    ar_errors: Annotated[
        int | None,
        option(MODEL, "N", "Autoregressive errors of this order, which add rho1, ...", least=1),
    ] = None
    state_space: Annotated[
        bool,
        option(
            MODEL, None, "The model's process is hidden, and seen through noise.", "--state-space"
        ),
    ] = False
    observation_variance: Annotated[
        Text, option(MODEL, "VALUE|COLUMN", "The variance of that noise, if it is known.")
    ] = None
    reporting: Annotated[
        Text, option(MODEL, "P", "The known probability that each hidden unit is counted.")
    ] = None
    first_state: Annotated[
        Text, option(MODEL, "KIND", "How the hidden process starts: auto, stationary or diffuse.")
    ] = None

    @property
    def given(self) -> bool:
        """Whether a model was named or stated."""
        return self.model is not None or bool(self.formula)

    def starts(self) -> dict[str, float]:
        """Return the starting values by name."""
        return numbers(self.start, "--start")

    def build(self, also: dict[str, float] | None = None) -> "Model":
        """Return the model. The names in `also` are parameters of a formula too."""
        from clsebayes.models.catalogue import wrapped

        start, also, options = _whole(self.starts()), _whole(also or {}), self._wrapping()
        if not options:
            return self._stated(start, also, self._bounds())
        added = ["rho[0-9]+"] * ("ar_errors" in options)
        added += ["process_dispersion", "observation_variance"] * (len(options) > len(added))

        def own(given: dict[str, Any]) -> dict[str, Any]:
            return {k: x for k, x in given.items() if not re.fullmatch("|".join(added), k)}

        model = self._stated(*map(own, (start, also, self._bounds())))
        return _with_bounds(wrapped(model, options), self._bounds())

    def _wrapping(self) -> dict[str, Any]:
        """Return the options that were given of those that put a wrapper round the model."""
        noise: Any = self.observation_variance
        if noise is not None:
            with suppress(ValueError):
                noise = float(noise)
        given = {
            "ar_errors": self.ar_errors,
            "state_space": self.state_space or None,
            "observation_variance": noise,
            "reporting": self.reporting and number(self.reporting, "--reporting"),
            "first_state": self.first_state,
        }
        return {name: each for name, each in given.items() if each is not None}

    def _stated(
        self, start: dict[str, float], also: dict[str, float], bounds: dict[str, Any]
    ) -> "Model":
        from clsebayes.models import catalogue
        from clsebayes.models.model import Model

        if (self.model is None) == (not self.formula):
            raise OptionError(
                "Give either --model NAME (clsebayes models lists them), or a --formula with a "
                "--start for each of its parameters."
            )
        if self.model is not None:
            for name in ("variance", "state", "presample", "correlated"):
                if getattr(self, name):
                    raise OptionError(
                        f"--{name} goes with --formula: a built-in model has its own."
                    )
            return _with_bounds(catalogue.build(self.model), bounds)
        start |= {name: each for name, each in also.items() if name not in start}
        if not start:
            raise OptionError(
                "Name each parameter of the formula with a value, as in --start r=1.2."
            )
        return Model.from_formula(
            _one_or_all(self.formula),
            start,
            variance=_one_or_all(self.variance),
            bounds=bounds,
            states=pairs(self.state, "--state", "--state 's=0.5 * s[-1] + x'"),
            presample=pairs(self.presample, "--presample", "--presample mu=0"),
            correlated=self.correlated,
        )

    def _bounds(self) -> dict[str, Any]:
        bounds = {}
        for name, text in pairs(self.bound, "--bound", "--bound p=0:1").items():
            if len(ends := _ends(text)) != 2:
                raise OptionError(
                    f"--bound takes two ends, as in {name}=0:1 or {name}=0:, not {text!r:.80}."
                )
            bounds[name] = tuple(each and number(each, f"--bound {name}") for each in ends)
        return bounds


def _whole(values: dict[str, float]) -> dict[str, float]:
    """Return `values` with one for a level, as in Vm[treated], under the parameter's own name."""
    found = {name.partition("[")[0]: each for name, each in values.items()}
    return found | {name: each for name, each in values.items() if name in found}


def _with_bounds(model: "Model", bounds: dict[str, Any]) -> "Model":
    """Return a built-in model with other bounds. An end that is left out stays the model's own."""
    parameters = {each.name: each for each in model.parameters}
    for name, (low, high) in bounds.items():
        check_choice("parameter in --bound", name, parameters)
        own = parameters[name]
        low, high = own.lower if low is None else low, own.upper if high is None else high
        start = None if own.start is None else min(max(own.start, low), high)
        parameters[name] = dataclasses.replace(own, start=start, lower=low, upper=high)
    return dataclasses.replace(model, parameters=tuple(parameters.values())) if bounds else model


def _one_or_all(given: Texts) -> Any:
    return given[0] if given and len(given) == 1 else given or None


@dataclass(frozen=True)
class FitOptions:
    """Which columns to fit, and how."""

    response: Annotated[
        Texts, option(DATA, "COLUMN", "The response, where the file leaves a choice.")
    ] = None
    time: Annotated[
        Text, option(DATA, "COLUMN", "The times or dates, or row for the order of the rows.")
    ] = None
    group: Annotated[
        Text, option(DATA, "COLUMN", "Tells sites, subjects or runs apart; or several, as in a,b.")
    ] = None
    by: Annotated[
        Texts, option(ESTIMATION, "NAME=COLUMN", "Give a parameter a value for each level.")
    ] = None
    random: Annotated[
        Texts, option(ESTIMATION, "NAMES", "Parameters that vary at random among the groups.")
    ] = None
    fixed: Annotated[Texts, option(ESTIMATION, "NAME=VALUE", "Hold a parameter at a value.")] = None
    weights: Annotated[
        Text,
        option(ESTIMATION, "TEXT", "The CLSE's: none, two-step, a column or an expression."),
    ] = None
    window: Annotated[
        Text,
        option(ESTIMATION, "N|FIRST:LAST", "Use the last N steps, or those between two times."),
    ] = None
    dispersion: Annotated[
        float | None, option(ESTIMATION, "VALUE", "The dispersion, if it is known.")
    ] = None
    law: Annotated[
        Text, option(ESTIMATION, "NAME", "The law for maximum likelihood, or auto to choose one.")
    ] = None
    divisor: Annotated[
        Text, option(ESTIMATION, "TEXT", "The divisor b_k of your own estimating equations.")
    ] = None
    instrument: Annotated[
        Texts, option(ESTIMATION, "NAME=TEXT", "A parameter's a_k in your own equations.")
    ] = None
    max_iter: Annotated[
        int | None, option(ESTIMATION, "N", "The limit on the solver's iterations.", least=1)
    ] = None

    def fixed_values(self) -> dict[str, float]:
        """Return the fixed values by name."""
        return numbers(self.fixed, "--fixed")

    def arguments(self, model: ModelOptions) -> dict[str, Any]:
        """Return the arguments of `fit` that were given."""
        given = {
            "response": _one_or_all(self.response),
            "time": self.time,
            "group": self.group,
            "by": pairs(self.by, "--by", "--by Vm=state") or None,
            "random": [x.strip() for each in self.random or () for x in each.split(",")] or None,
            "start": model.starts() or None,
            "fixed": self.fixed_values() or None,
            "weights": self.weights,
            "window": self._window(),
            "dispersion": self.dispersion,
            "divisor": self.divisor,
            "instruments": pairs(self.instrument, "--instrument", "--instrument b=x") or None,
            "max_iter": self.max_iter,
        }
        return {name: each for name, each in given.items() if each is not None}

    def _window(self) -> Any:
        if self.window is None:
            return None
        if re.fullmatch(r"[0-9]{1,18}", self.window.strip()):
            return int(self.window)
        if len(ends := _ends(self.window)) != 2:
            raise OptionError(
                "--window takes a number of last steps, as in 20, or two times, as in 1950:1990 or "
                f"2020-01-01..2020-06-30, but it is {self.window!r:.80}."
            )
        return tuple(_time(each) for each in ends)


def _time(text: Text) -> Any:
    for kind in (int, float):
        try:
            return text and kind(text)
        except ValueError:
            continue
    return text


@dataclass(frozen=True)
class ReaderOptions:
    """The options of `read_table`. Each is found from the file unless it is given."""

    sheet: Annotated[Text, option(READER, "NAME|N", "A workbook's sheet.")] = None
    table: Annotated[
        Text, option(READER, "N|TITLE|all", "One of several tables in the file or sheet.")
    ] = None
    header: Annotated[
        int | None, option(READER, "LINE", "The line of the column names, or 0 for none.")
    ] = None
    delimiter: Annotated[
        Text, option(READER, "CHAR", "What separates cells: a character, tab or space.")
    ] = None
    decimal: Annotated[Text, option(READER, "CHAR", "The decimal mark, . or ,.")] = None
    dayfirst: Annotated[
        bool | None,
        option(READER, None, "Whether 01/02/2024 is in February.", "--dayfirst/--no-dayfirst"),
    ] = None
    encoding: Annotated[Text, option(READER, "NAME", "The encoding, such as cp1251.")] = None
    missing: Annotated[
        Texts, option(READER, "MARK", "A further mark of a missing value, such as -999.")
    ] = None
    totals: Annotated[
        Text, option(READER, "drop|keep", "What to do with rows that look like totals.")
    ] = None

    def arguments(self) -> dict[str, Any]:
        """Return the arguments of `read_table` that were given."""
        return {name: each for name, each in vars(self).items() if each is not None}

    def read(self, file: str) -> "pd.DataFrame":
        """Return the table in `file`, or on standard input if that is "-"."""
        from clsebayes.data.files.reading import read_table

        return read_table(file, **self.arguments())
