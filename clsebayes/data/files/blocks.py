"""A page as a list of blocks, each with its title, header and rows, and the choice among them.

The page is cut wherever a title or a header follows a gap. A piece that holds data is a block,
and any other is text: the title of the next block, or else a footnote.
"""

import re
from collections.abc import Iterator
from dataclasses import dataclass, replace
from functools import lru_cache, partial
from itertools import groupby, pairwise

import numpy as np

from clsebayes.data.files import headers
from clsebayes.data.files.headers import Heading, is_pair, lists_times, shape
from clsebayes.data.files.records import SAMPLE, Page, Places, Row, is_value, split
from clsebayes.data.spelling.dates import is_date, is_year
from clsebayes.data.spelling.names import folded
from clsebayes.data.spelling.numerals import is_number
from clsebayes.errors import DataError, OptionError

ALL = "all"
_PAGING = re.compile(r"\bpage \d+(?: of \d+)?|\bcont(?:inued|'?d)\b|\W")
_MONTH_CODE = re.compile(r"(?:1[5-9]|20)\d\d(?:0[1-9]|1[0-2])(?:[0-3]\d)?")
_MOST_DETAILS = 60
# No line of text has so many numbers.
_WIDE = 10
# Blocks with one header, which are read together.
Table = list["Block"]


@dataclass(eq=False)
class Block:
    """One table of a page, with the lines of its `rows` from 0 and its `number` from 1.

    It may be only a list of `details`, such as "Samples, 20". It `continues` if it carries on the
    block before it, as after a page break.
    """

    page: Page
    title: str
    heading: Heading
    rows: Places
    details: bool = False
    continues: bool = False
    number: int = 1

    def __str__(self) -> str:
        lines = self.page.places(range(self.rows[0], self.rows[-1] + 1))
        lines += f" of {self.page.sheet!r}" if self.page.sheet else ""
        return f"{self.title[:60]!r} on {lines}" if self.title else lines


def split_blocks(page: Page, header: int | None) -> list[Block]:
    """Return the blocks of a page, from the line of the `header` if the user gave one."""
    if header is not None and (not isinstance(header, int | np.integer) or header < 0):
        raise OptionError(f"header must be a line's number from 1, or 0 for none, not {header!r}.")
    content = page.content[page.content >= (header or 0) - 1]
    if header and header - 1 not in content[:1]:
        raise DataError(f"header= / --header is {header}, but {page.name} has nothing there.")
    if not len(content):
        raise DataError(f"{page.name} is empty: it holds no table.")
    stated = None if header is None else header > 0
    blocks: list[Block] = []
    used = 0
    cuts = [] if header == 0 else list(_cuts(page, content))
    for start, end in zip([0, *cuts], [*cuts, len(content)], strict=True):
        last = blocks[-1] if blocks else None
        named = None if last else stated
        block = _block(page, content[used:end], 0 if named else start - used, named, last)
        if block is None:
            continue
        if last and _is_more_data(block, last):
            last.rows = np.append(last.rows, content[used:end])
        else:
            blocks.append(block)
        used = end
    if not blocks:
        # The table is very short or spoilt: take the last header that has values under it.
        for start in reversed([0, *cuts[:20]]):
            heading = _heading(page, _top(page, content[start:]), None if start else stated)
            if len(heading.names) == heading.width and heading.numeric and not header:
                break
        blocks = [_under(page, heading, content)]
    parts = [part for block in blocks for part in _at_repeated_headers(block)]
    parts = [period for part in parts for period in _by_period(part)]
    if not parts:
        raise DataError(f"{page.name} has column names but no rows of data.")
    for last, part in pairwise(parts):
        part.number, part.continues = last.number + 1, _continues(part, last, parts[0])
    return parts


def _cuts(page: Page, content: Places) -> Iterator[int]:
    """Yield the positions in `content` at which a title or a header follows other lines."""
    gaps = np.diff(content, prepend=content[0])
    # In a text that is double-spaced throughout, one empty line is no gap.
    apart = gaps > min(gaps[1:].min(initial=2), 2)
    lone = np.isin(content, page.lone)

    @lru_cache(maxsize=64)
    def row(at: int) -> Row:
        return page.row(content[at])

    def is_header(at: int, before: Row) -> bool:
        if at + 1 >= len(content) or lone[at] or not (row(at).words or row(at).cells[0] == ""):
            return False
        if row(at).values:
            return lists_times(row(at)) and not lists_times(row(at + 1))
        after = map(row, range(at + 1, min(at + 6, len(content))))
        data = [below for below in after if below.values and not lists_times(below)]
        numeric = before.values | data[0].values if data else before.values
        differs = bool(row(at).words & numeric) or len(row(at).cells) != len(before.cells)
        return differs and not headers.is_spoilt(row(at), data, frozenset())

    # Where the first rows of readings have a title for a header, so may the later ones.
    wide = len(content) > 1 and len(row(1).values) >= _WIDE
    sections = wide and lone[0] and not is_header(1, row(0))
    for at in np.flatnonzero(apart | lone).tolist():
        first = page.text[content[at]].partition(page.delimiter)[0]
        alone = lone[at] and apart[at]
        if not at or (not alone and first[:1].isdecimal() and is_value(first)):
            continue
        this, before = row(at), row(at - 1)
        # A word where the row above has a value, or another number of cells, is no row of data.
        # Nor is a label among rows of many readings that does not end as theirs do.
        foreign = this.labelled and (
            min(this.filled) in before.values
            or len(this.cells) != len(before.cells)
            or (len(before.values) >= _WIDE and shape(first)[1:] != shape(before.cells[0])[1:])
        )
        if len(this.cells) == len(before.cells) == 1:
            # In a single column, one word is a spoilt value: it takes two to make a new top.
            opens = foreign and at + 1 < len(content) and row(at + 1).labelled
        elif lone[at] and before.values and (apart[at] or sections) and foreign:
            opens = True
        else:
            titled = (foreign or (lone[at] and this.labelled)) and bool(apart[at] or before.values)
            titled |= bool(alone)
            opens = (titled and is_header(at + 1, before)) or (apart[at] and is_header(at, before))
        # Once a label stands between a header and its data, others like it need no gap.
        sections |= bool(lone[at] and not before.values and len(before.words) > 1)
        if opens:
            yield at


def _top(page: Page, lines: Places) -> list[Row]:
    return [page.row(line) for line in lines[:SAMPLE]]


def _heading(page: Page, rows: list[Row], named: bool | None) -> Heading:
    heading = headers.find_heading(page, rows, named)
    if named:
        return replace(heading, names=[heading.names[0].lstrip("# "), *heading.names[1:]])
    line = heading.start - 1
    if named is None and not heading.names and line in page.comments:
        # numpy.savetxt writes the names in a comment.
        row = Row(line, split(page.text[line].lstrip("# "), page.delimiter))
        fits = "#" in page.text[line] and len(row.cells) == heading.width and not row.values
        if fits and (heading.width > 1 or " " not in row.cells[0]):
            return replace(heading, names=row.cells, lines=[line])
    return heading


def _block(
    page: Page, lines: Places, start: int, named: bool | None, last: Block | None
) -> Block | None:
    """Return the block in the piece that runs from `start` among `lines`, unless it is text."""
    rows = _top(page, lines[start:])
    heading = _heading(page, rows, named)
    header = [page.text[line] for line in heading.lines[:1]]
    for at in range(start):
        if page.text[lines[at]] in header:
            # What seemed to be text lies under the same header.
            return _under(page, _heading(page, _top(page, lines[at:]), True), lines)
    data = [row for row in rows if row.line >= heading.start and page.text[row.line] not in header]
    if last and not heading.names and heading.width == last.heading.width:
        heading = replace(heading, names=last.heading.names)
    elif start and not heading.names:
        heading = _heading(page, _top(page, lines[:start][-10:]) + rows, named)
    labels = {shape(row.cells[min(row.filled, default=0)]) for row in data}
    details = all(map(is_pair, rows)) and len(data) == len(labels) <= _MOST_DETAILS
    repeats = last and heading.lines and heading.names == last.heading.names
    if not data or not (repeats or named is not None or _holds_data(heading, data, details)):
        return None
    return replace(_under(page, heading, lines), details=details)


def _holds_data(heading: Heading, rows: list[Row], details: bool) -> bool:
    """Say whether enough of the rows under a heading are alike for them to be no text."""
    if len(rows) > _MOST_DETAILS or len(heading.numeric) >= _WIDE:
        return True
    most = max(2, 0.8 * len(rows))
    if not heading.numeric:
        even = sum(len(row.cells) == heading.width and len(row.filled) > 1 for row in rows)
        return not details and even >= most
    regular = [row for row in rows if row.values and not row.words & heading.numeric]
    if not details:
        headed = len(heading.names) == heading.width and rows[0].line == heading.start
        return len(regular) > (not headed)
    return bool(heading.names) and sum(not any(map(is_date, x.cells)) for x in regular) >= most


def _under(page: Page, heading: Heading, lines: Places) -> Block:
    """Return the block of `lines`, whose title is the last paragraph of text before its data."""
    top, above = heading.top, lines[lines < heading.top]
    titles = above[np.flatnonzero(np.diff(above, prepend=-2) > 1).max(initial=0) :][-3:].tolist()
    if not titles and top - 1 in page.comments and (top == 1 or top - 2 in page.empty):
        titles = [top - 1]
    if 1 < len(heading.lines) < 5 and heading.lines[-1] in page.lone:
        titles = [heading.lines[-1]]
    cells = [page.cells(line) for line in titles if page.text[line] != page.text[top]]
    words = " ".join((", " if page.delimiter == "," else " ").join(filter(None, x)) for x in cells)
    title = " ".join(words.split()).strip("[]# ")
    return Block(page, title, heading, lines[lines >= heading.start])


def _is_more_data(block: Block, last: Block) -> bool:
    """Say whether a header is rather a labelled row of the block before, with no value in it."""
    new, old = block.heading, last.heading
    alike = (new.width, new.numeric) == (old.width, old.numeric) and 0 not in new.numeric
    return alike and not (block.title or last.details or {*new.names} & {*old.names})


def _at_repeated_headers(block: Block) -> Iterator[Block]:
    """Yield the parts of a block between copies of its header, each without its footnotes."""
    page, text, rows = block.page, block.page.text, block.rows
    header = [text[line] for line in block.heading.lines]
    copies = []
    if len(rows) and not set(header[:1]).isdisjoint(text[rows[0] : rows[-1] + 1]):
        copies = [at for at, line in enumerate(rows.tolist()) if text[line] == header[0]]
    for number, part in enumerate(np.split(rows, copies)):
        if number:
            lines = [line for line in part[: len(header)].tolist() if text[line] in header]
            heading = replace(block.heading, lines=lines, start=lines[-1] + 1)
            block, part = replace(block, heading=heading), part[len(lines) :]
        if len(part):
            yield replace(block, rows=part[: _before_footnotes(page, part, block.heading)])


def _before_footnotes(page: Page, lines: Places, heading: Heading) -> int:
    """Return how many of `lines` precede the closing ones that are not shaped like data."""
    end, spaced = len(lines), page.spaced
    for at in range(len(lines) - 1, max(len(lines) - 50, 0), -1):
        row = page.row(lines[at])
        odd = len(row.cells) != heading.width and 0 in heading.numeric if spaced else not row.values
        if not (row.labelled and odd and heading.numeric):
            break
        lone = len(row.filled) <= 1 and (len(row.cells) == 1 or row.words <= heading.numeric)
        if lines[at] > lines[at - 1] + 1 or (heading.width > 1 and (lone or spaced)):
            end = at
    return end


def _period(page: Page, line: int) -> str:
    """Return the kind of time that a row starts with, if any. Days count as months."""
    cell = page.cells(line)[0]
    if is_year(cell):
        return "years"
    if not (_MONTH_CODE.fullmatch(cell) or (is_date(cell) and not is_number(cell))):
        return ""
    return "quarters" if "q" in cell.casefold() else "months"


def _by_period(block: Block) -> list[Block]:
    """Split a block that lists a series by years, then by quarters, then by months."""
    period = partial(_period, block.page)
    ends = {period(block.rows[0]), period(block.rows[-1])}
    # Numbers alone may be amounts, such as 2000 and 200012.
    numbers = all(is_number(block.page.cells(block.rows[at])[0]) for at in (0, -1))
    if len(ends) == 1 or "" in ends or numbers:
        return [block]
    runs = [(kind, np.array(list(rows))) for kind, rows in groupby(block.rows, period)]
    kinds = {kind for kind, _ in runs}
    if len(kinds) < len(runs) or "" in kinds or min(len(rows) for _, rows in runs) < 2:
        return [block]
    return [replace(block, title=f"{block.title} {kind}".strip(), rows=rows) for kind, rows in runs]


def _continues(block: Block, last: Block, first: Block) -> bool:
    """Say whether a block repeats the header of the last, with no new title or kind of time."""
    new, *old = (_PAGING.sub("", x.title.casefold()) for x in (block, last, first))
    periods = {_period(block.page, line) for line in (last.rows[-1], block.rows[0])} - {""}
    return block.heading.names == last.heading.names and new in ("", *old) and len(periods) < 2


def tables(blocks: list[Block]) -> list[Table]:
    """Return the blocks in lists of those that continue one another."""
    starts = [at for at, block in enumerate(blocks) if not block.continues]
    return [blocks[start:end] for start, end in zip(starts, [*starts[1:], None], strict=True)]


def choose(blocks: list[Block], table: str | int | None = None, first: bool = False) -> Table:
    """Return the blocks that `table` names, or else the longest table of numbers or the `first`."""
    if table is None or table == ALL:
        usual = tables(blocks)[0] if first else max(tables(blocks), key=_weight)
        return [x for x in blocks if x.heading.names == usual[0].heading.names] if table else usual
    wanted = folded(table).strip("[]")
    if wanted.isdecimal() and 1 <= int(wanted) <= len(blocks):
        return [blocks[int(wanted) - 1]]
    titled = [x for x in tables(blocks) if wanted == folded(x[0].title)]
    if not titled and not wanted.isdigit():
        titled = [x for x in tables(blocks) if wanted in folded(x[0].title)]
    if len(titled) != 1:
        fault = f"{'several tables called' if titled else 'no table'} {table!r:.80}"
        raise DataError(f"{blocks[0].page.name} has {fault}. Choose by number: {offer(blocks)}.")
    return titled[0]


def _weight(table: Table) -> tuple[bool, float]:
    rows = sum(len(block.rows) for block in table)
    return bool(table[0].heading.numeric), rows / 10 if table[0].details else rows


def offer(blocks: list[Block]) -> str:
    """Return the option that reads each block."""
    options = [f"table={x.number} / --table {x.number} reads {x}" for x in blocks[:5]]
    return "; ".join(options) + f"; and so on to table {blocks[-1].number:,}" * (len(blocks) > 5)


def say_which(blocks: list[Block], chosen: Table) -> list[str]:
    """Return a note on the choice of the header and on that of the table, if there was one."""
    page, heading, notes = chosen[0].page, chosen[0].heading, []
    if heading.others:
        notes.append(
            f"The names were taken from {page.places(heading.lines)}; header= / --header takes "
            f"them from another, such as {page.places(heading.others[-1:])}."
        )
    others = sorted(set(blocks) - set(chosen), key=lambda block: block.number)
    if len(chosen) > 1:
        tops = page.places([block.heading.top for block in chosen])
        notes.append(f"Joined the tables that start on {tops}: {offer(others or chosen[:1])}.")
    elif others:
        notes.append(f"Of {len(blocks):,} tables, read only {chosen[0]}: {offer(others)}.")
    if any(block.heading.names == heading.names for block in others):
        notes[-1] += f' To join those with this header, use table="{ALL}" / --table {ALL}.'
    return notes
