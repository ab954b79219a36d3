import json
import os
import sys
from pathlib import Path

import pytest

os.environ.setdefault("MPLBACKEND", "Agg")


class _ReferenceFolder(type(Path())):
    """A folder that may be incomplete: a test that names a file which is not there skips."""

    def __truediv__(self, name):
        if not (path := super().__truediv__(name)).exists():
            pytest.skip(f"The reference data lack {name}: see comparisons/reference_data.py")
        return path


@pytest.fixture(scope="session")
def reference_data():
    """The folder of public reference data, which is not part of the project."""
    folder = os.environ.get("CLSEBAYES_REFERENCE_DATA")
    if not folder or not Path(folder).is_dir():
        pytest.skip("CLSEBAYES_REFERENCE_DATA does not name the folder of reference data")
    return _ReferenceFolder(folder)


@pytest.fixture(scope="session")
def reference_values(reference_data):
    return json.loads((reference_data / "reference_values.json").read_text())


@pytest.fixture(autouse=True)
def _no_figures_left():
    """Close the figures that a test opened, so that none depends on what ran before it."""
    yield
    if pyplot := sys.modules.get("matplotlib.pyplot"):
        pyplot.close("all")
