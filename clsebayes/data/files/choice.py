"""Which blocks of a page to read, and a sentence that says so."""

from collections.abc import Sequence

from clsebayes.data.files.blocks import Block
from clsebayes.data.files.records import Page
from clsebayes.data.spelling.names import folded
from clsebayes.errors import DataError

ALL = "all"


def tables(blocks: Sequence[Block]) -> list[list[Block]]:
    """Return the blocks in lists of those that continue one another."""
    found: list[list[Block]] = []
    for block in blocks:
        if not block.continues:
            found.append([])
        found[-1].append(block)
    return found


def choose(page: Page, blocks: list[Block], table: str | int | None, first: bool) -> list[Block]:
    """Return the blocks that `table` names, or else the longest table of numbers or the `first`."""
    if table is None or table == ALL:
        usual = tables(blocks)[0] if first else max(tables(blocks), key=_weight)
        names = list(usual[0].heading.names)
        return usual if table is None else [x for x in blocks if list(x.heading.names) == names]
    wanted = folded(table).strip("[]")
    if wanted.isdecimal() and 1 <= int(wanted) <= len(blocks):
        return [blocks[int(wanted) - 1]]
    found = [each for each in tables(blocks) if wanted == folded(each[0].title)] or [
        each for each in tables(blocks) if wanted in folded(each[0].title) and not wanted.isdigit()
    ]
    if len(found) != 1:
        raise DataError(
            f"{page.name} has {'several tables called' if found else 'no table'} {table!r:.80}. "
            f"Choose by number: {offer(page, blocks, blocks)}."
        )
    return found[0]


def _weight(table: list[Block]) -> tuple[bool, float]:
    rows = sum(len(block.rows) for block in table)
    return bool(table[0].heading.numeric), rows / 10 if table[0].details else rows


def offer(page: Page, blocks: list[Block], offered: Sequence[Block]) -> str:
    """Return the options that read each of the `offered` blocks."""
    numbers = [blocks.index(block) + 1 for block in offered[:5]]
    options = [f"table={n} / --table {n} reads {_called(page, blocks[n - 1])}" for n in numbers]
    more = f"; and so on to table {len(blocks):,}" if len(offered) > 5 else ""
    return "; ".join(options) + more


def _called(page: Page, block: Block) -> str:
    lines = page.places(range(block.rows[0], block.rows[-1] + 1))
    return f"{block.title[:60]!r} on {lines}" if block.title else lines


def say_which(page: Page, blocks: list[Block], chosen: list[Block]) -> list[str]:
    """Return a note on the choice, if there was one."""
    if len(blocks) == 1:
        return []
    taken, names = set(chosen), list(chosen[0].heading.names)
    others = [block for block in blocks if block not in taken]
    if len(chosen) > 1:
        tops = [min([block.heading.start, *block.heading.lines]) for block in chosen]
        read = f"Joined the tables that start on {page.places(tops)}, which have one header"
    else:
        read = f"Of {len(blocks):,} tables, read only {_called(page, chosen[0])}"
    note = f"{read}: {offer(page, blocks, others or chosen[:1])}."
    if any(list(block.heading.names) == names for block in others):
        note += (
            f' To join those with this header, and name each in a column "table", use '
            f'table="{ALL}" / --table {ALL}.'
        )
    return [note]
