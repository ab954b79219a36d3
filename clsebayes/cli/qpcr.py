"""``clsebayes qpcr``."""

import re
from dataclasses import replace
from pathlib import Path

from clsebayes.cli import terminal
from clsebayes.cli.commands import NO_RESULT, Argument, Given, command, option, under
from clsebayes.cli.options import PROB, READER, READING
from clsebayes.cli.values import Texts, number, numbers
from clsebayes.errors import OptionError
from clsebayes.reporting.progress import progress_bar

_RANGE = re.compile(r"\s*(\d+)\s*(?::|-|,|\.\.)\s*(\d+)\s*")


def _standards(given: Texts, flag: str) -> dict[str, float] | str:
    if list(given) == ["file"]:
        return "file"
    if not all("=" in text for text in given):
        raise OptionError(f"{flag} takes amounts, as in a=1e6,b=1e5, or else the word file alone.")
    return numbers(given, flag)


def _baseline(text: str, flag: str) -> float | tuple[int, int]:
    return _cycles(text, flag) if _RANGE.fullmatch(text) else number(text, flag)


def _cycles(text: str, flag: str) -> tuple[int, int]:
    if not (ends := _RANGE.fullmatch(text)):
        raise OptionError(f"{flag} takes a first and a last cycle, as in 3:12, not {text!r:.80}.")
    return int(ends[1]), int(ends[2])


_METHOD = under(
    "Method",
    option("--law NAME", "auto, plateau, M1, M2 or M3.", default="auto"),
    option("--baseline FIRST:LAST|LEVEL", "The baseline's cycles, or its known level.", _baseline),
    option("--window FIRST:LAST", "The cycles to fit.", _cycles),
    option("--optical-share SHARE", "How much of the wells' differences in scale to divide out."),
    option("--efficiency-error SD", "How far the early efficiency may be from the curves'."),
)
_COPIES = under(
    "Copies and ratios",
    option("--standards NAME=AMOUNT|file...", "A dilution series, or the file's own.", _standards),
    option("--calibrator NAME=COPIES...", "A sample or well of known copies in a reaction."),
    option("--fluorescence-per-copy VALUE", "The scale, if known without a calibrator."),
)
_RATIOS = under(
    "Copies and ratios",
    option("--control NAME", "Write each sample's ratio to this sample or well."),
    option("--normalize-to TARGET...", "A reference target, whose ratio divides the others."),
)
_CURVES = under(
    READING,
    option("--column NAME", "The fluorescence, in a table with a row a reading."),
    option("--run NAME|N|all", "One of several runs; or all, if they share units."),
)


@command(
    Argument("file", "FILE", "Curves: RDML, a text table or a workbook."),
    option("--out DIR", "The folder for the results.", default=Path("qpcr-results")),
    option("--wells TABLE", "A table with the columns well, target and sample."),
    reader=[*READER, *_CURVES],
    options=[PROB, *_METHOD, *_COPIES],
    ratios=_RATIOS,
)
def qpcr(
    file: str, out: Path, wells: str | None, reader: Given, options: Given, ratios: Given
) -> None:
    """Estimate starting quantities from amplification curves, with or without a dilution series.

    clsebayes qpcr run.rdml --out results

    clsebayes qpcr run.rdml --standards file --out results

    clsebayes qpcr curves.csv --wells layout.csv --control untreated --out results
    """
    from clsebayes.qpcr import quantify, read_curves
    from clsebayes.qpcr.report import FILES
    from clsebayes.reporting.output import check_output

    if ratios and "control" not in ratios:
        raise OptionError("--normalize-to divides ratios, so it needs --control too.")
    check_output(out, FILES, [file, wells])
    with progress_bar("Quantifying"):
        result = quantify(read_curves(file, **reader), wells, **options)
        result.save(out, ratios=result.ratios(**ratios) if ratios else None)

    summary = result.summary()
    facts = {**summary.facts, "Wells": str(out / FILES[0]), "Report": str(out / FILES[-1])}
    terminal.show(replace(summary, facts=facts, notes=terminal.respelt(summary.notes)))
    if not (result.wells["status"] == "ok").any():
        raise SystemExit(NO_RESULT)
