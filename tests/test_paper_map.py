"""The page that maps the paper names only what exists, and leaves out no numbered result."""

import re
from functools import reduce
from pathlib import Path

import clsebayes as cb

ROOT = Path(__file__).parent.parent
REFERENCE = ROOT / "docs" / "reference"
PAGE = (REFERENCE / "paper.md").read_text(encoding="utf-8")
EQUATIONS = {1: 10, 2: 1, 3: 1, 4: 1, 5: 1, 6: 9, 7: 1, 8: 3, 9: 1}
PROPOSITIONS = {3: 3, 4: 1, 5: 2, 6: 2, 7: 1, 9: 2}


def test_every_named_test_exists():
    named = re.findall(r"`([\w/]+\.py)::(\w+)`", PAGE)
    assert named
    for file, name in named:
        assert f"\ndef {name}(" in (ROOT / "tests" / file).read_text(encoding="utf-8"), name


def test_every_named_source_and_page_exists():
    files = [ROOT / "clsebayes" / each for each in re.findall(r"`([\w/]+\.py)`", PAGE)]
    files += [REFERENCE / each for each in re.findall(r"\]\(([\w./-]+\.md)", PAGE)]
    assert files
    assert [each for each in files if not each.is_file()] == []


def test_every_named_function_exists():
    named = re.findall(r"`(cb|fit)\.([\w.]+)", PAGE)
    assert named
    for owner, name in named:
        *outer, last = name.split(".")
        assert last in dir(reduce(getattr, outer, cb if owner == "cb" else cb.Fit)), name


def test_every_numbered_equation_and_proposition_has_a_row():
    places = "\n".join(re.findall(r"^\| ([^|]*)", PAGE, re.MULTILINE))
    for counts, form in ((EQUATIONS, r"\({}\.{}\)"), (PROPOSITIONS, r"Proposition(s.*)? {}\.{}")):
        for section, count in counts.items():
            for number in range(1, count + 1):
                pattern = form.format(section, number)
                assert re.search(pattern, places), pattern
