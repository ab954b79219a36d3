"""The user's choice of a nuisance part and of the way to estimate it (section 4)."""

from collections.abc import Collection, Mapping, Sequence
from dataclasses import KW_ONLY, dataclass, fields, replace
from typing import Any

from clsebayes.errors import OptionError, check_choice, check_count
from clsebayes.models.model import Model

_SCHEMES = {
    "frozen": "frozen at the estimate from the first {n0} steps (A1)",
    "updated": "updated from the past alone after step {n0} (A1); the table has the last estimate",
    "final": "estimated from all steps (A2)",
}


@dataclass(frozen=True)
class Nuisance:
    """Parameters to estimate first, and to fix while the others are estimated.

    Each estimate of the nuisance nu comes from fitting every free parameter to the steps so far.

    Parameters
    ----------
    names
        One parameter or several.
    scheme
        "frozen" (A1) uses the estimate from the first `n0` steps at every step. "updated" (A1) uses
        at each step after `n0` the estimate from the steps before it. "final" (A2) uses the
        estimate from all steps at every step.
    n0
        The number of steps of each path behind the first estimate. "final" takes none.
    every
        For "updated", the number of steps between estimates.

    Examples
    --------
    The intercept is estimated from the first 50 steps, and the slope from all of them. An interval
    that takes the intercept as known is too narrow.

    >>> import clsebayes as cb
    >>> model = cb.models.ARMAX(1, 0)
    >>> series = model.simulate({"intercept": 5, "ar1": 0.5}, n=200, initial=10, seed=1)
    >>> result = cb.fit(model, series, nuisance=cb.Nuisance(["intercept"], "frozen", n0=50))
    >>> bool(result.se()["ar1"] > 5 * result.given_nuisance().se()["ar1"])
    True
    """

    names: Sequence[str]
    scheme: str = "frozen"
    _: KW_ONLY
    n0: int | None = None
    every: int = 1

    def __post_init__(self) -> None:
        names = [self.names] if isinstance(self.names, str) else self.names
        if not (isinstance(names, Collection) and len(names)):
            raise OptionError("Name the nuisance, as in Nuisance(['S', 'alpha'], n0=25).")
        object.__setattr__(self, "names", tuple(dict.fromkeys(names)))
        check_choice("scheme", self.scheme, _SCHEMES)
        if (self.scheme == "final") != (self.n0 is None):
            raise OptionError(
                "The schemes 'frozen' and 'updated' need n0, the number of steps behind the first "
                "estimate of the nuisance. The scheme 'final' uses every step, and takes no n0."
            )
        if self.n0 is not None:
            check_count("n0", self.n0)
        check_count("every", self.every)
        if self.every > 1 and self.scheme != "updated":
            raise OptionError("every applies only to scheme='updated'.")


def describe_nuisance(nuisance: Nuisance) -> str:
    """Return in words how the nuisance is estimated."""
    how = _SCHEMES[nuisance.scheme].format(n0=nuisance.n0)
    return f"{', '.join(nuisance.names)}, {how}"


def check_nuisance(given: Any, model: Model, fixed: Collection[str]) -> Nuisance | None:
    """Return the option `nuisance`, a `Nuisance` or its arguments by name, checked on `model`."""
    if given is None:
        return None
    if isinstance(given, Mapping):
        for key in given:
            check_choice("option of the nuisance", key, [each.name for each in fields(Nuisance)])
        given = Nuisance(**{"names": (), **given})
    if not isinstance(given, Nuisance):
        raise OptionError(f"nuisance must be like cb.Nuisance(['S'], n0=25), not {given!r:.80}.")
    blocks = model._traits.parts.blocks
    names = [x for name in given.names for x in (blocks[name].names if name in blocks else [name])]
    given = replace(given, names=names)
    for name in given.names:
        check_choice("nuisance parameter", name, model.names)
        if name in fixed:
            raise OptionError(f"{name!r} cannot be both fixed and a nuisance. Leave it out of one.")
    if set(model.names) <= {*given.names, *fixed}:
        raise OptionError("Every free parameter is a nuisance. Leave out those of interest.")
    return given
