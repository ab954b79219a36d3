from pathlib import Path

import pytest

import clsebayes as cb


@pytest.fixture(scope="session")
def saved_file():
    """A file that the first release wrote with saved/make.py. It is never to be made again."""
    return Path(__file__).parent / "saved" / "format-1.nc"


@pytest.fixture(scope="session")
def saved(saved_file):
    return cb.load(saved_file)


@pytest.fixture(autouse=True)
def close_figures():
    yield
    import matplotlib.pyplot as plt

    plt.close("all")
