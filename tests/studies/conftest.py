import pytest
import xarray as xr


@pytest.fixture
def assert_same():
    """Compare the replicates of two studies bit for bit, timings aside."""

    def check(first, second):
        first, second = (getattr(each, "replicates", each) for each in (first, second))
        xr.testing.assert_identical(first.drop_vars("seconds"), second.drop_vars("seconds"))

    return check
