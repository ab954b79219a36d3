"""Which blocks of a page to read, and a sentence that says so."""

from collections.abc import Sequence

from clsebayes.data.files.blocks import Block
from clsebayes.data.spelling.names import folded
from clsebayes.errors import DataError

ALL = "all"
# Blocks with one header, which are read together.
Table = list[Block]


def tables(blocks: Sequence[Block]) -> list[Table]:
    """Return the blocks in lists of those that continue one another."""
    joined: list[Table] = []
    for block in blocks:
        if not block.continues:
            joined.append([])
        joined[-1].append(block)
    return joined


def choose(blocks: list[Block], table: str | int | None, first: bool) -> Table:
    """Return the blocks that `table` names, or else the longest table of numbers or the `first`."""
    if table is None or table == ALL:
        usual = tables(blocks)[0] if first else max(tables(blocks), key=_weight)
        return usual if table is None else [x for x in blocks if x.names == usual[0].names]
    wanted = folded(table).strip("[]")
    if wanted.isdecimal() and 1 <= int(wanted) <= len(blocks):
        return [blocks[int(wanted) - 1]]
    titled = [x for x in tables(blocks) if wanted == folded(x[0].title)] or [
        x for x in tables(blocks) if wanted in folded(x[0].title) and not wanted.isdigit()
    ]
    if len(titled) != 1:
        raise DataError(
            f"{blocks[0].page.name} has {'several tables called' if titled else 'no table'} "
            f"{table!r:.80}. Choose by number: {_offer(blocks)}."
        )
    return titled[0]


def _weight(table: Table) -> tuple[bool, float]:
    rows = sum(len(block.rows) for block in table)
    return bool(table[0].heading.numeric), rows / 10 if table[0].details else rows


def _offer(blocks: Sequence[Block]) -> str:
    options = [f"table={x.number} / --table {x.number} reads {x}" for x in blocks[:5]]
    return "; ".join(options) + f"; and so on to table {blocks[-1].number:,}" * (len(blocks) > 5)


def say_which(blocks: list[Block], chosen: Table) -> list[str]:
    """Return a note on the choice of the table and on that of its header, if there was one."""
    page, heading, notes = chosen[0].page, chosen[0].heading, []
    if heading.others:
        notes.append(
            f"The names were taken from {page.places(heading.lines)}; header= / --header takes "
            f"them from another, such as {page.places(heading.others[-1:])}."
        )
    if len(blocks) == 1:
        return notes
    others = sorted(set(blocks) - set(chosen), key=lambda block: block.number)
    if len(chosen) > 1:
        tops = page.places([min([x.heading.start, *x.heading.lines]) for x in chosen])
        read = f"Joined the tables that start on {tops}, which have one header"
    else:
        read = f"Of {len(blocks):,} tables, read only {chosen[0]}"
    note = f"{read}: {_offer(others or chosen[:1])}."
    if any(block.names == chosen[0].names for block in others):
        note += (
            f' To join those with this header, and name each in a column "table", use '
            f'table="{ALL}" / --table {ALL}.'
        )
    return [*notes, note]
