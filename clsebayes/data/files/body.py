"""The rows of the chosen blocks: checked against their columns, and without their totals."""

import re
from collections import Counter
from collections.abc import Sequence

import numpy as np
import pandas as pd

from clsebayes import limits
from clsebayes.data.files.blocks import Block
from clsebayes.data.files.cells import Grid, Options
from clsebayes.data.files.headers import is_pair, shape
from clsebayes.data.files.opening import check_limit
from clsebayes.data.files.records import SAMPLE, SINGLE_COLUMN, Places, is_value, split
from clsebayes.data.spelling.numerals import read_number
from clsebayes.errors import DataError

_SUM = "total(?:s|e|es|t)?|totaal|sum|summe|somme|suma|(?:ins)?gesamt|итого|合计|合計"
_TOTAL = re.compile(rf"(?:grand |sub-?)?(?:{_SUM}) ?:?", re.IGNORECASE)
_SUMMARY = re.compile(
    rf"(?:grand |sub-?)?(?:{_SUM})\b.*|(?:all|overall|mean|average|avg|median|sd|std|stdev|min|max"
    r"|(?:row |record )?count|(?:number of |no\. of )?(?:rows|records|observations)) ?:?",
    re.IGNORECASE,
)
_HINTS = ("tota", "sum", "somme", "gesamt", "итого", "合计", "合計")


class Body:
    """The `records` of blocks that share their header, their `lines`, and `notes` on the rest.

    Among the `names`, a column that has none has "".
    """

    def __init__(self, blocks: Sequence[Block]) -> None:
        self.page = page = blocks[0].page
        heading = blocks[0].heading
        absent, skipped = [], []
        for block in blocks:
            first, last = block.rows[0], block.rows[-1]
            empty = _between(page.empty, block.heading.start, last)
            if heading.width == 1 and len(empty) < len(block.rows) - 1:
                # In a single column an empty line is how a missing value is saved.
                absent += [at for at in empty if at > first and not page.text[at].isspace()]
            skipped += empty + _between(page.comments, first, last)
        self.notes: list[str] = []
        self.note("Read the empty {} as missing.", absent)
        self.note("Skipped the comments or empty cells on {}.", np.setdiff1d(skipped, absent))
        kept = [np.array(absent, dtype=np.int64), *(block.rows for block in blocks)]
        self.lines = np.sort(np.concatenate(kept), kind="stable")
        self.records: list[str] = np.array(page.text, dtype=object)[self.lines].tolist()
        names = list(heading.names)
        if 0 < len(names) == heading.width - 1 and self._has_row_names():
            names.insert(0, "")
        self.names = names + [""] * (self._widest(len(names) or heading.width) - len(names))

    def note(self, sentence: str, lines: Sequence[int] | Places) -> None:
        """Add a sentence on some lines, if there are any."""
        if len(lines):
            self.notes.append(sentence.format(self.page.places(np.array(lines, dtype=np.int64))))

    def typed(self, options: Options) -> Grid:
        """Return the columns, once the totals are left out. Raise where a row is in doubt."""
        labelled = [] if options.totals == "keep" else self._labelled_totals()
        lines = self.lines[labelled or [-1]]
        grid = self._without(labelled, options)
        if options.totals == "keep" or not (labelled or _ends_in_sums(grid.table)):
            return grid
        if not options.totals and not (len(labelled) == 1 and self._sums_up(lines[0], grid.table)):
            places = f"{self.page.places(lines)} of {self.page.name}"
            raise DataError(
                f"There seem to be totals or a footer on {places}: {self.page.text[lines[0]]!r:.80}"
                '. Leave that out with totals="drop" / --totals drop, or read it as data with '
                'totals="keep" / --totals keep.'
            )
        self.note("Left out the totals on {}.", lines)
        return grid if labelled else self._without([-1], options)

    def _without(self, rows: list[int], options: Options) -> Grid:
        if rows:
            self.records = np.delete(np.array(self.records, dtype=object), rows).tolist()
            self.lines = np.delete(self.lines, rows)
        return Grid(self.page, self.names, self.records, options)

    def _has_row_names(self) -> bool:
        """Say whether the first cells are R's row names, which have no place in the header."""
        firsts = [self.page.cells(line)[0] for line in self.lines[:SAMPLE]]
        counts = [[str(start + at) for at in range(len(firsts))] for start in (0, 1)]
        quoted = all(record.startswith('"') for record in self.records[:SAMPLE])
        distinct = len(set(firsts)) == len(firsts)
        return distinct and (quoted or firsts in counts or not any(map(is_value, firsts)))

    def _widest(self, width: int) -> int:
        """Refuse rows whose cells cannot be matched to the columns, and return the most cells."""
        page, mark = self.page, self.page.delimiter
        widths = np.array([record.count(mark) + 1 for record in self.records])
        for at, record in enumerate(self.records):
            if page.spaced or '"' in record:
                widths[at] = len(split(record, mark))
        widest = max(width, int(widths.max()))
        check_limit(f"The number of columns of {page.name}", widest, limits.COLUMNS)
        check_limit(f"The number of cells of {page.name}", len(widths) * widest, limits.TABLE_CELLS)
        for line in self.lines[widths != width]:
            if any((cells := page.cells(line))[width:]) or (page.spaced and cells):
                raise DataError(
                    f"{page.places([line]).capitalize()} of {page.name} has {len(cells)} cells, "
                    f"but the table has {width} columns: {page.text[line]!r:.80}. Name every "
                    f"column, quote a cell that holds {mark!r}, and write NA for a missing value; "
                    "or else set delimiter= / --delimiter or header= / --header."
                )
        if mark != SINGLE_COLUMN and (widths >= width).any():
            self.note("The last cells of {} were taken as missing.", self.lines[widths < width])
        return widest

    def _labelled_totals(self) -> list[int]:
        """Return the positions of the rows that are a footer, or have a label such as "Total"."""

        def is_total(at: int) -> bool:
            return any(map(_TOTAL.fullmatch, self.page.cells(self.lines[at])))

        def is_summary(at: int) -> bool:
            label = next(filter(None, self.page.cells(self.lines[at])), "")
            return is_total(at) or _SUMMARY.fullmatch(label) is not None

        end = count = len(self.lines)
        while end and is_summary(end - 1):
            end -= 1
        end = self._before_footer(self.lines[:end])
        if 2 * end < count:
            # A label on most rows is the name of a category.
            return []
        text = "\n".join(self.records[:end]).lower()
        hinted = range(end if any(hint in text for hint in _HINTS) else 0)
        return [*filter(is_total, hinted), *range(end, count)]

    def _before_footer(self, lines: Places) -> int:
        """Return how many of `lines` precede a gap and closing rows such as "Samples,20".

        Those start with a word where the data have a time or a number. Under labels, they follow
        the only gap, and each is a value with a label that has no digit and does not recur.
        """
        page, gaps = self.page, np.flatnonzero(np.diff(lines) > 1) + 1
        if not len(gaps) or 2 * (end := int(gaps[-1])) < len(self.lines):
            return len(lines)
        closing = map(page.row, lines[end:])
        if 0 in page.row(lines[end - 1]).values:
            return end if all(0 in row.words for row in closing) else len(lines)
        labels = Counter(cell for line in lines[-SAMPLE:] for cell in page.cells(line)[:1])
        single = {label for label in labels if labels[label] == 1 and shape(label) == label}
        pairs = all(is_pair(row) and row.values and row.cells[0] in single for row in closing)
        return end if pairs and len(gaps) == 1 and lines[end] - 1 in page.empty else len(lines)

    def _sums_up(self, line: int, table: pd.DataFrame) -> bool:
        """Say whether a line holds nothing but the sums of the columns of `table`."""
        row = self.page.row(line)
        sums = [
            any(_is_sum(read_number(row.cells[at], mark), table[at]) for mark in ".,")
            for at in row.values.intersection(table.select_dtypes("number"))
        ]
        return bool(sums) and all(sums)


def _between(lines: Places, first: int, last: int) -> list[int]:
    return lines[slice(*np.searchsorted(lines, [first, last]))].tolist()


def _is_sum(value: float | None, column: pd.Series) -> bool:
    with np.errstate(all="ignore"):
        return bool(value and np.isclose(value, column.astype(float).sum(), rtol=1e-6, atol=0))


def _ends_in_sums(table: pd.DataFrame) -> bool:
    """Say whether the last row has no label, but each of its numbers is the sum of its column."""
    above, last = table.iloc[:-1], table.iloc[-1].dropna()
    for at, value in last.items():
        summed = len(table) > 3 and table[at].dtype.kind in "if" and _is_sum(value, above[at])
        # In a series that doubles, each value is about the sum of those before it.
        if not summed or abs(value) == 2 * abs(above[at].iloc[-1]):
            return False
    unlabelled = above.drop(columns=last.index).notna().all().any()
    apart = table.shape[1] == 1 and above[0].tail(1).isna().any()
    return len(last) > 1 or (len(last) == 1 and (unlabelled or apart or len(table) > 5))
