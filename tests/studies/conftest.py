from functools import partial

import pytest
import xarray as xr


@pytest.fixture
def assert_same():
    """Compare the replicates of two studies bit for bit, timings aside."""

    def check(first, second):
        first, second = (getattr(each, "replicates", each) for each in (first, second))
        xr.testing.assert_identical(first.drop_vars("seconds"), second.drop_vars("seconds"))

    return check


@pytest.fixture
def local_cluster(tmp_path):
    """Start a Dask cluster that listens on the loopback address alone."""
    return partial(
        pytest.importorskip("distributed").LocalCluster,
        host="127.0.0.1",
        dashboard_address="127.0.0.1:0",
        worker_dashboard_address="127.0.0.1:0",
        scheduler_kwargs={"dashboard": False},
        local_directory=str(tmp_path),
        silence_logs=50,
    )
