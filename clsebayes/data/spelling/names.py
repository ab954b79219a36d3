"""Finding a column by a name that a person typed."""

import re
import unicodedata
from collections.abc import Hashable, Sequence
from functools import lru_cache

from clsebayes.errors import DataError, suggestion

# What the reader calls a first column that has no name.
ROW_NAMES = "index"


def is_row_names(name: Hashable) -> bool:
    """Say whether a column is the index that pandas or R wrote with a table."""
    return name in (ROW_NAMES, "Unnamed: 0", "rownames")


def folded(name: object) -> str:
    """Return a name without its case and padding."""
    return " ".join(unicodedata.normalize("NFKC", str(name)).casefold().split())


@lru_cache(maxsize=4096, typed=True)
def slug(name: Hashable) -> str:
    """Return a name as an identifier: "Body mass (g)" gives "body_mass_g", "Année" "annee"."""
    letters = unicodedata.normalize("NFKD", str(name).casefold())
    text = "".join(letter for letter in letters if not unicodedata.combining(letter))
    return re.sub(r"[\W_]+", "_", text).strip("_")


def find_column(name: Hashable, columns: Sequence[Hashable]) -> int | None:
    """Return the position of a column: by its exact name, or else `folded`, or else by `slug`."""
    for spelling in (str, folded, slug):
        wanted = spelling(name)
        fitting = [at for at, column in enumerate(columns) if wanted and spelling(column) == wanted]
        if len(fitting) > 1:
            listed = " and ".join(f"{columns[at]!r} (column {at + 1})" for at in fitting[:5])
            raise DataError(f"The name {name!r} fits {listed}. Rename one, or type it exactly.")
        if fitting:
            return fitting[0]
    return None


def by_name_or_number(choice: str | int, names: Sequence[Hashable]) -> int | None:
    """Return the position of a sheet or a run that is given by name, or by its number from 1."""
    at = find_column(choice, names) if isinstance(choice, str) else None
    numbered = str(choice).isdecimal() and 1 <= int(choice) <= len(names)
    return int(choice) - 1 if at is None and numbered else at


def require_column(name: Hashable, columns: Sequence[Hashable], role: str) -> int:
    """Return the position of the column called `name`, or raise with the nearest name."""
    if (at := find_column(name, columns)) is None:
        raise DataError(f"The data have no column {name!r} for {role}. {suggestion(name, columns)}")
    return at
