"""What the plots of a study share: the look of each method, titles and the legend."""

import textwrap
from collections.abc import Sequence
from typing import Any

import xarray as xr

from clsebayes.comparison.display import axes
from clsebayes.errors import OptionError
from clsebayes.reporting.figures import COLOURS, literal

MOST_PANELS = 24

_MARKERS = "osD^vP*X<>h"


def style(at: int) -> dict[str, Any]:
    """Return the colour and the marker of the method in place `at`."""
    marker = _MARKERS[at % len(_MARKERS)]
    return {"color": COLOURS[at % len(COLOURS)], "marker": marker, "markersize": 4}


def names_along(data: xr.Dataset, name: str) -> list[str]:
    """Return the values of a coordinate."""
    return data[name].to_numpy().tolist()


def heading(parameter: str, scenario: str = "", method: str = "") -> str:
    """Return a panel's title, with the scenario's label on a line of its own."""
    lines = (f"{method}, parameter {parameter}" if method else f"parameter {parameter}", scenario)
    return literal("\n".join(textwrap.fill(each, 36) for each in lines if each))


def add_legend(figure: Any, methods: Sequence[str]) -> None:
    """Name the methods below the panels."""
    looks = {literal(name): style(at) | {"linestyle": ""} for at, name in enumerate(methods)}
    axes.add_legend(figure, looks, "lower")


def check_size(count: int) -> None:
    """Refuse more panels than a figure can show."""
    if count > 4 * MOST_PANELS:
        raise OptionError(
            f"The plot would have {count:,} panels. Choose some scenarios, methods or parameters."
        )
