"""The names of the methods, and of the states in which one can end."""

import re
from collections.abc import Iterable
from dataclasses import dataclass
from typing import TYPE_CHECKING

from clsebayes.errors import OptionError, suggestion

if TYPE_CHECKING:
    import xarray as xr

OK, UNSOUND, FAILED = "ok", "unsound", "failed"
HELD, ABSENT = "held", "absent"
DIAGNOSTICS = ("r_hat", "ess_bulk", "ess_tail", "divergences")

ESTIMATORS = ("clse", "qle", "ee", "mle")
POSTERIORS = {
    "bayes-clse": "clse",
    "bayes-quasi": "qle",
    "bayes-gaussian": "qle",
    "bayes-exact": "mle",
}
"""The estimator that each posterior starts from."""
OWN_EQUATIONS: tuple[str, ...] = ("divisor", "instruments")
INTERVALS = ("robust", "cluster", "profile", "bootstrap", "grid", "serial", "noise", "auto")
CALIBRATIONS = ("curvature", "magnitude", "sandwich", "cluster")
NAMES = tuple(
    f"{base}+{option}".rstrip("+")
    for bases, options in ((ESTIMATORS, INTERVALS), (POSTERIORS, CALIBRATIONS))
    for base in bases
    for option in ("", *options)
)


@dataclass(frozen=True)
class Method:
    """An estimator with its kind of interval, or a posterior with its calibration.

    An `external` posterior was made elsewhere, and `base` is the user's label for it.
    """

    base: str
    option: str = ""
    external: bool = False

    @property
    def name(self) -> str:
        """The name that users write, as in "qle+robust"."""
        return f"{self.base}+{self.option}" if self.option else self.base

    @property
    def bayesian(self) -> bool:
        """Whether the method samples a posterior."""
        return self.external or self.base in POSTERIORS

    @property
    def estimator(self) -> str:
        """The fit that the method reports or starts from."""
        return POSTERIORS.get(self.base, self.base)

    @property
    def likelihood(self) -> str:
        """A posterior's `likelihood`."""
        return self.base.removeprefix("bayes-")

    @property
    def robust(self) -> bool:
        """Whether the method takes its spread from the residuals, and not the stated variance."""
        return self.option in ("robust", *CALIBRATIONS)

    @property
    def cov(self) -> str:
        """An estimator's covariance."""
        return {"robust": "hc3", "cluster": "cluster"}.get(self.option, "model")

    @property
    def kind(self) -> str:
        """An estimator's kind of interval."""
        return self.option if self.option in INTERVALS and not self.robust else "wald"


def parse_method(name: str) -> Method:
    """Return the method that `name` stands for, whatever its case or spacing."""
    text = "".join(str(name).split()).casefold().replace("_", "-")
    base, _, option = text.partition("+")
    if text in NAMES:
        return Method(base, option)
    options = ", +".join(CALIBRATIONS if base in POSTERIORS else INTERVALS)
    takes = f": {base} takes one of +{options}" * (base in NAMES)
    known = NAMES if option else (*ESTIMATORS, *POSTERIORS)
    raise OptionError(f"Unknown method {name!r:.80}{takes}. {suggestion(text[:80], known)}")


def method_named(name: str) -> Method:
    """Return the method that a result lists as `name`: one of ours, or else an external one."""
    try:
        return parse_method(name)
    except OptionError:
        return Method(str(name), external=True)


def methods_in(intervals: "xr.Dataset") -> dict[str, Method]:
    """Return what each label of a comparison stands for. In older files the label says that."""
    labels = intervals["method"]
    names = intervals.get("definition", labels).values.tolist()
    return dict(zip(labels.values.tolist(), map(method_named, names), strict=True))


def parse_methods(names: str | Iterable[str]) -> tuple[Method, ...]:
    """Return the methods in a list, or in a text with commas between them, each once."""
    listed = list(names) if isinstance(names, Iterable) and not isinstance(names, str) else [names]
    parts = [part for text in listed for part in str(text).split(",") if part.strip()]
    if not parts:
        raise OptionError("Give at least one method, as in methods=['qle', 'bayes-quasi'].")
    return tuple(dict.fromkeys(map(parse_method, parts)))


def in_method_terms(text: str) -> str:
    """Return advice on a single fit with its options spelt as those of a method."""
    text = re.sub(r"\bcov='(?:hc3|robust)'", "a +robust method", text)
    text = text.replace("cov='cluster'", "a +cluster method")
    return re.sub(r"\bkind='(profile|bootstrap|grid)'", r"a +\1 method", text)


_BASES = {
    "clse": "Conditional least squares, with weights that do not depend on the parameters",
    "qle": "Quasi-likelihood, which weights each observation by the stated variance",
    "ee": "The solution of your own estimating equations",
    "mle": "Maximum likelihood, which assumes a whole distribution",
    "bayes-clse": "The posterior whose peak is the least squares estimate",
    "bayes-quasi": "The posterior of the quasi-likelihood, which needs only the mean and variance",
    "bayes-gaussian": "The posterior that takes the errors to be normal",
    "bayes-exact": "The posterior of the whole distribution",
}
_OPTIONS = {
    "noise": "with an interval that allows for error in the observations",
    "auto": "with the interval that a fit gives by default",
    "robust": "with errors from the residuals, which allow for a wrong variance",
    "cluster": "with errors from the groups, which allow for their differing",
    "profile": "with an interval that follows the shape of the fit",
    "bootstrap": "with an interval calibrated on paths simulated at the estimate",
    "grid": "with an interval calibrated on paths simulated at each trial value",
    "serial": "with an interval that allows for serial errors, or for a further lag",
    "curvature": "reshaped to the robust errors",
    "magnitude": "flattened by one factor towards the robust errors",
    "sandwich": "with its draws rescaled to the robust errors",
}


def describe(method: Method) -> str:
    """Explain a method in one line."""
    if method.external:
        return "A posterior made elsewhere, matched by the names of the parameters."
    if method.option:
        return f"{method.base}, {_OPTIONS[method.option]}."
    return f"{_BASES[method.base]}."
