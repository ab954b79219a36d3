"""``clsebayes qpcr``."""

import re
from dataclasses import replace
from pathlib import Path
from typing import Annotated

from clsebayes.cli import terminal
from clsebayes.cli.commands import argument, option
from clsebayes.cli.options import READER, Prob, ReaderOptions, Text, Texts, number, numbers
from clsebayes.cli.status import NO_RESULT
from clsebayes.errors import OptionError
from clsebayes.reporting.progress import progress_bar

METHOD, AMOUNTS = "Method", "Copies and ratios"
_RANGE = re.compile(r"\s*(\d+)\s*(?::|-|,|\.\.)\s*(\d+)\s*")


def qpcr(
    file: Annotated[
        str,
        argument("FILE", "Curves: RDML, a text table or a workbook."),
    ],
    reader: ReaderOptions,
    out: Annotated[Path, option(None, "DIR", "The folder for the results.")] = Path("qpcr-results"),
    wells: Annotated[
        Text, option(None, "TABLE", "A table with the columns well, target and sample.")
    ] = None,
    prob: Prob = 0.95,
    law: Annotated[str, option(METHOD, "NAME", "auto, plateau, M1, M2 or M3.")] = "auto",
    baseline: Annotated[
        Text, option(METHOD, "FIRST:LAST|LEVEL", "The baseline's cycles, or its known level.")
    ] = None,
    window: Annotated[Text, option(METHOD, "FIRST:LAST", "The cycles to fit.")] = None,
    optical_share: Annotated[
        float | None,
        option(METHOD, "SHARE", "How much of the wells' differences in scale to divide out."),
    ] = None,
    efficiency_error: Annotated[
        float | None,
        option(METHOD, "SD", "How far the early cycles' efficiency may be from the curves'."),
    ] = None,
    standards: Annotated[
        Texts,
        option(AMOUNTS, "NAME=AMOUNT|file", "A dilution series, or the one that the file states."),
    ] = None,
    calibrator: Annotated[
        Texts, option(AMOUNTS, "NAME=COPIES", "A sample or well of known copies in a reaction.")
    ] = None,
    fluorescence_per_copy: Annotated[
        float | None, option(AMOUNTS, "VALUE", "The scale, if it is known without a calibrator.")
    ] = None,
    control: Annotated[
        Text, option(AMOUNTS, "NAME", "Write each sample's ratio to this sample or well.")
    ] = None,
    normalize_to: Annotated[
        Texts,
        option(AMOUNTS, "TARGET", "A reference target, by whose ratio the others are divided."),
    ] = None,
    column: Annotated[
        Text, option(READER, "NAME", "The fluorescence, in a table with a row a reading.")
    ] = None,
    run: Annotated[
        Text, option(READER, "NAME|N|all", "One of several runs; or all, if they share units.")
    ] = None,
) -> None:
    """Estimate starting quantities from amplification curves, with or without a dilution series.

    clsebayes qpcr run.rdml --out results

    clsebayes qpcr run.rdml --standards file --out results

    clsebayes qpcr curves.csv --wells layout.csv --control untreated --out results
    """
    from clsebayes.qpcr import quantify, read_curves
    from clsebayes.qpcr.report import FILES
    from clsebayes.reporting.output import check_output

    if normalize_to and control is None:
        raise OptionError("--normalize-to divides ratios, so it needs --control too.")
    check_output(out, FILES, [file, wells])
    with progress_bar("Quantifying"):
        result = quantify(
            read_curves(file, column=column, run=run, **reader.arguments()),
            wells,
            law=law,
            baseline=_baseline(baseline),
            window=_cycles(window, "--window"),
            standards=_standards(standards),
            calibrator=numbers(calibrator, "--calibrator") or None,
            fluorescence_per_copy=fluorescence_per_copy,
            optical_share=optical_share,
            efficiency_error=efficiency_error,
            prob=prob,
        )
        ratios = None if control is None else result.ratios(control, normalize_to=normalize_to)
        result.save(out, ratios=ratios)

    summary = result.summary()
    facts = {**summary.facts, "Wells": str(out / FILES[0]), "Report": str(out / FILES[-1])}
    notes = tuple(map(terminal.in_command_terms, summary.notes))
    terminal.show(replace(summary, facts=facts, notes=notes))
    if not (result.wells["status"] == "ok").any():
        raise SystemExit(NO_RESULT)


def _standards(given: Texts) -> dict[str, float] | str | None:
    from clsebayes.qpcr.amounts import FROM_FILE

    if given and not all("=" in each for each in given):
        if list(given) == [FROM_FILE]:
            return FROM_FILE
        raise OptionError(
            f"--standards takes amounts, as in std1=1e6,std2=1e5, or else the word {FROM_FILE} "
            "alone, for the amounts that the curves' file or the --wells table states."
        )
    return numbers(given, "--standards") or None


def _baseline(text: Text) -> float | tuple[int, int] | None:
    if text is None or _RANGE.fullmatch(text):
        return _cycles(text, "--baseline")
    return number(text, "--baseline")


def _cycles(text: Text, flag: str) -> tuple[int, int] | None:
    if text is None:
        return None
    if not (found := _RANGE.fullmatch(text)):
        raise OptionError(f"{flag} takes a first and a last cycle, as in 3:12, not {text!r:.80}.")
    return int(found[1]), int(found[2])
