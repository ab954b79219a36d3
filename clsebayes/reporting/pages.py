"""Self-contained HTML pages made of text, tables and figures. All text is escaped."""

import base64
import io
from collections.abc import Collection, Mapping, Sequence
from dataclasses import dataclass
from functools import cache
from typing import Any, TypeAlias

import pandas as pd

from clsebayes.reporting.summary import Summary, cells
from clsebayes.version import __version__

_DPI = 150


@dataclass(frozen=True)
class Picture:
    """A PNG image with its caption. `Picture.of` makes one from a figure."""

    png: bytes
    caption: str

    @classmethod
    def of(cls, figure: Any, caption: str) -> "Picture":
        """Render a Matplotlib figure, and close it."""
        return cls(as_png(figure), caption)


@dataclass(frozen=True)
class Table:
    """A table, rounded as a `Summary` is.

    `marked` holds the positions of doubtful rows, and `numeric` the names of columns that hold
    numbers already turned to text.
    """

    frame: pd.DataFrame
    caption: str = ""
    marked: Collection[int] = ()
    index: bool = True
    numeric: Collection[str] = ()

    @property
    def numbers(self) -> list[bool]:
        """Whether each column is aligned as numbers."""
        dtypes = self.frame.dtypes.items()
        return [dtype.kind in "iuf" or name in self.numeric for name, dtype in dtypes]


@dataclass(frozen=True)
class Strip:
    """PNG images side by side under a heading, which wrap on a narrow screen."""

    heading: str
    pngs: Sequence[bytes]
    anchor: str


@dataclass(frozen=True)
class Tile:
    """A cell of `Tiles`. Its `shade` runs from 0, pale, to 1, dark, and is None for no value."""

    text: str
    hint: str
    anchor: str
    shade: float | None
    ringed: bool


@dataclass(frozen=True)
class Tiles:
    """A grid of shaded cells by the labels of its rows, with None for an empty place."""

    rows: Mapping[str, Sequence[Tile | None]]
    columns: Sequence[str]
    caption: str


@dataclass(frozen=True)
class Alert:
    """A sentence that the reader must not miss."""

    text: str


Block: TypeAlias = (
    (str | Sequence[str] | Mapping[str, str] | pd.DataFrame | Summary | Table | Picture | Alert)
    | Strip
    | Tiles
)
"""A paragraph, a bulleted list, facts by label, a table, a whole summary, a figure or an alert."""
Sections: TypeAlias = Mapping[str, Sequence[Block]]


def as_png(figure: Any, dpi: int = _DPI) -> bytes:
    """Return a Matplotlib figure as PNG, and close it."""
    import matplotlib.pyplot as plt

    buffer = io.BytesIO()
    try:
        figure.savefig(buffer, format="png", dpi=dpi, metadata={"Software": None})
    finally:
        plt.close(figure)
    return buffer.getvalue()


def page(
    title: str,
    sections: Sections,
    subtitle: str = "",
    answer_first: bool = False,
    folded: Sequence[str] = (),
) -> str:
    """Return a page with a linked heading for each section that has something to show.

    With `answer_first`, the first section has no heading, and the links come after it. The
    `folded` sections open on a click.
    """
    shown = {
        heading: parts
        for heading, blocks in sections.items()
        if (parts := [part for block in blocks for part in _parts(block)])
    }
    headings = {"title": title, "subtitle": subtitle, "version": __version__}
    return _template().render(sections=shown, answer_first=answer_first, folded=folded, **headings)


@cache
def _template() -> Any:
    import jinja2

    environment = jinja2.Environment(
        loader=jinja2.PackageLoader("clsebayes.reporting"),
        autoescape=True,
        undefined=jinja2.StrictUndefined,
        trim_blocks=True,
        lstrip_blocks=True,
    )
    environment.globals.update(cells=cells, image=_image, zip=zip)
    return environment.get_template("page.html")


def _parts(block: Block) -> list[tuple[str, Any]]:
    """Return a block as the kinds of content that the template draws."""
    match block:
        case Summary():
            return [*_parts(block.facts), *_parts(block.table), *_parts(block.notes)]
        case pd.DataFrame():
            return _parts(Table(block))
        case Table():
            return [("table", block)] if len(block.frame) else []
        case Picture() | Strip() | Tiles() | Alert():
            return [(type(block).__name__.lower(), block)]
    kind = "text" if isinstance(block, str) else "facts" if isinstance(block, Mapping) else "list"
    return [(kind, block)] if len(block) else []


def _image(png: bytes) -> dict[str, Any]:
    # The width is in the PNG header. Shown at 100 pixels an inch, type keeps one size.
    width = int.from_bytes(png[16:20]) * 100 // _DPI
    return {"data": base64.b64encode(png).decode(), "width": width}
