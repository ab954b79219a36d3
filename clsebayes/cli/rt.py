"""``clsebayes rt``."""

import warnings
from io import BytesIO
from pathlib import Path
from typing import TYPE_CHECKING, Any

import clsebayes
from clsebayes.cli import terminal
from clsebayes.cli.commands import NO_RESULT, Given, command, option
from clsebayes.cli.options import FILE, PROB, READER, SEED
from clsebayes.errors import OptionError

if TYPE_CHECKING:
    import pandas as pd


@command(
    FILE,
    option("--serial-interval TEXT", "MEAN,SD in days of a gamma, or a file of lags and weights."),
    option("--ahead N", "The days to forecast.", default=7),
    option("--out DIR", "The folder for rt.csv, forecast.csv and rt.png.", default="results"),
    model=[
        option("--imported COLUMN", "Cases infected elsewhere; the forecast has none."),
        option("--weekday", "Allow for reporting that depends on the day of the week."),
    ],
    columns=[option("--response COLUMN", "The cases."), option("--time COLUMN", "The dates.")],
    reader=READER,
    interval=[PROB, SEED],
)
def rt(
    file: str,
    serial_interval: str | None,
    ahead: int,
    out: Path,
    model: Given,
    columns: Given,
    reader: Given,
    interval: Given,
) -> None:
    """Estimate an epidemic's R(t) from daily cases, and forecast them.

    clsebayes rt cases.csv --serial-interval 2.6,1.5 --weekday
    """
    from clsebayes.reporting import output

    output.check_output(out, ["rt.csv", "forecast.csv", "rt.png"], [file])
    renewal = clsebayes.models.Renewal(_serial_interval(serial_interval), **model)
    fit = clsebayes.fit(renewal, clsebayes.read_table(file, **reader), **columns)
    terminal.show(fit.summary(interval["prob"]))
    if not fit.converged:
        raise SystemExit(NO_RESULT)
    future: Given = {"covariates": {model["imported"]: 0} if "imported" in model else None}
    future["seed"] = interval.get("seed", 0)
    rates = fit.derive("R", interval["prob"])
    with warnings.catch_warnings():
        warnings.filterwarnings("ignore", "The mean and sd of this forecast")  # which are left out
        cases = fit.forecast(ahead, interval["prob"], **future)[["median", "lower", "upper"]]
    for title, table in (("R on the last days", rates.tail(7)), ("Forecast of the cases", cases)):
        terminal.show(f"\n{title}\n{table.to_string(float_format='{:.4g}'.format)}")
    output.write_csv(out / "rt.csv", rates, index=True)
    output.write_csv(out / "forecast.csv", cases, index=True)
    _figure(fit, rates, cases, interval["prob"]).savefig(picture := BytesIO(), dpi=150)
    output.write_bytes(out / "rt.png", picture.getvalue())
    terminal.tell(f"Wrote rt.csv, forecast.csv and rt.png in {out}.")


def _serial_interval(text: str | None) -> Any:
    from scipy import stats

    if text is None:
        raise OptionError(
            "Give --serial-interval: its mean and deviation, as in 2.6,1.5, or a file."
        )
    try:
        mean, deviation = map(float, text.split(","))
    except ValueError:
        return clsebayes.read_table(text)
    if not (mean > 0 and deviation > 0):
        raise OptionError("The serial interval's mean and deviation must be above 0.")
    return stats.gamma((mean / deviation) ** 2, scale=deviation**2 / mean)


def _figure(fit: "clsebayes.Fit", rates: "pd.DataFrame", cases: "pd.DataFrame", prob: float) -> Any:
    import numpy as np

    from clsebayes.fitting.result import solution_of
    from clsebayes.reporting import figures

    terms, blue = solution_of(fit).problem.terms, figures.COLOURS[0]
    data, time = terms.observations, terms.observations.time
    days = figures.drawable(time.axis, time.step)
    later = time.shifted(terms.rows[-1:].repeat(len(cases)), np.arange(1, len(cases) + 1))
    figure, [[top], [bottom]] = figures.panels(2, 1, (8.0, 2.8), sharex=True)
    top.plot(days, data.columns["y"][0], ".-", color="0.3", linewidth=0.6, label="observed")
    bands = (top, figures.drawable(later.axis, later.step), cases["median"], cases, "forecast")
    for axis, x, middle, table, name in (
        bands,
        (bottom, days[terms.rows], rates["estimate"], rates, "R"),
    ):
        axis.fill_between(x, table["lower"], table["upper"], color=blue, alpha=0.2, linewidth=0)
        axis.plot(x, middle, color=blue, label=f"{name}, with {100 * prob:g}% interval")
        axis.legend(frameon=False)
        axis.set_ylim(bottom=0)
    top.set_ylim(top=min(top.get_ylim()[1], 3 * max(*data.columns["y"][0], *cases["median"])))
    bottom.axhline(1, color="0.6", linewidth=0.8)
    top.set_ylabel(figures.literal(data.sources["y"]))
    bottom.set_ylabel("R")
    figure.autofmt_xdate()
    return figure
