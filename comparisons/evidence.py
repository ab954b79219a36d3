"""Write the tables of the evidence pages, by running the commands that the pages name.

    python -m comparisons.evidence [WORD ...]

A table follows a line such as ``<!-- table 1 of: python -m comparisons.defaults -->``, and is that
table of the command's output. With words, only the commands that hold one of them are run.
"""

import re
import shlex
import subprocess
import sys
from collections.abc import Callable
from functools import cache
from pathlib import Path

ROOT = Path(__file__).parent.parent
TABLE = r"(?:^\|.*\n)+"
MARKED = re.compile(rf"(<!-- table (\d+) of: python (.*) -->\n\n)((?:{TABLE})?)", re.MULTILINE)


def rewritten(page: str, output: Callable[[str], str | None]) -> str:
    """Return `page` with each marked table taken from the `output` of its command, if any."""

    def fresh(found: re.Match[str]) -> str:
        mark, place, command, old = found.groups()
        if (printed := output(command)) is None:
            return mark + old
        return mark + re.findall(TABLE, printed, re.MULTILINE)[int(place) - 1]

    return MARKED.sub(fresh, page)


def main(words: list[str]) -> None:
    @cache
    def output(command: str) -> str | None:
        if words and not any(word in command for word in words):
            return None
        print(command, file=sys.stderr)
        return subprocess.check_output([sys.executable, *shlex.split(command)], cwd=ROOT, text=True)

    for page in sorted((ROOT / "docs" / "evidence").glob("*.md")):
        page.write_text(rewritten(page.read_text(encoding="utf-8"), output), encoding="utf-8")


if __name__ == "__main__":
    main(sys.argv[1:])
