"""The manual's Python blocks run as written, each page from top to bottom."""

import re
import shutil
from pathlib import Path

import pytest

ROOT = Path(__file__).parent.parent
BLOCK = re.compile(r"^```python\n(.*?)^```$", re.DOTALL | re.MULTILINE)
PAGES = [ROOT / "README.md", *sorted((ROOT / "docs").rglob("*.md"))]


@pytest.mark.slow
@pytest.mark.filterwarnings("ignore::clsebayes.errors.ClseBayesWarning")
@pytest.mark.parametrize(
    "page", [each for each in PAGES if BLOCK.search(each.read_text())], ids=lambda each: each.name
)
def test_the_code_on_a_page_runs(page, tmp_path, monkeypatch, request):
    if page.name == "odes.md":
        shutil.copy(request.getfixturevalue("reference_data") / "ode/boarding_school.csv", tmp_path)
    monkeypatch.chdir(tmp_path)
    namespace = {"__name__": "manual"}
    for block in BLOCK.findall(page.read_text()):
        exec(compile(block, page.name, "exec"), namespace)
    assert "cb" in namespace
