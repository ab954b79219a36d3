import runpy
from pathlib import Path
from types import SimpleNamespace

import pytest


@pytest.fixture(scope="session")
def today():
    """The functions that recorded the release, to be called on today's code."""
    return SimpleNamespace(**runpy.run_path(str(Path(__file__).parent / "record.py")))
