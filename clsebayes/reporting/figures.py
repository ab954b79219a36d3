"""What every plot shares: colours, a blank figure, and labels that stay text."""

from typing import TYPE_CHECKING, Any

if TYPE_CHECKING:
    import pandas as pd

COLOURS = ("#0072B2", "#D55E00", "#009E73", "#CC79A7", "#E69F00", "#56B4E9", "#7F7F7F", "#000000")
"""The Okabe-Ito palette, which readers with colour blindness can tell apart."""


def panels(rows: int, columns: int, size: tuple[float, float] = (3.4, 2.6), **options: Any) -> Any:
    """Return a Matplotlib figure and its axes by (row, column), each panel of `size` inches."""
    import matplotlib.pyplot as plt

    options |= {"figsize": (size[0] * columns, size[1] * rows), "layout": "constrained"}
    figure, axes = plt.subplots(rows, columns, squeeze=False, **options)
    for axis in axes.flat:
        axis.spines[["top", "right"]].set_visible(False)
    return figure, axes


def grid(count: int, **options: Any) -> Any:
    """Return a figure with `count` panels, up to three in a row, and the list of their axes."""
    columns = 2 if count == 4 else min(count, 3)
    figure, axes = panels(-(-count // columns), columns, **options)
    for axis in axes.flat[count:]:
        axis.remove()
    return figure, list(axes.flat[:count])


def literal(text: object) -> str:
    """Return a user's text so that Matplotlib draws it as it is, and not as mathematics."""
    return str(text).replace("$", r"\$")


def drawable(times: "pd.Index", steps: Any) -> Any:
    """Return times as numbers or dates that Matplotlib and NetCDF take, or else the `steps`."""
    import pandas as pd

    if isinstance(times, pd.PeriodIndex):
        times = times.to_timestamp()
    if isinstance(times, pd.DatetimeIndex):
        return times.tz_localize(None).to_numpy()
    return times.to_numpy() if times.dtype.kind in "iuf" else steps
