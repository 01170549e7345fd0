import functools
import os
import sys
import warnings
from unittest.mock import patch

import pytest
from exported import check_copies
from hypothesis import settings
from threadpoolctl import threadpool_limits

import lrss
from lrss._gam.solve import work

os.environ.setdefault("MPLBACKEND", "Agg")

settings.register_profile("quick", max_examples=40, derandomize=True, deadline=None, database=None)
settings.register_profile("fuzz", max_examples=5000, deadline=None, database=None)
settings.load_profile("quick")


@pytest.fixture(autouse=True)
def figures_are_closed():
    """Matplotlib warns of twenty open figures, which would fail whichever test came next."""
    yield
    if pyplot := sys.modules.get("matplotlib.pyplot"):
        pyplot.close("all")


@pytest.fixture
def one_thread():
    """For dense references. BLAS's threads wait on each other while another worker has a core."""
    with threadpool_limits(1):
        yield


@pytest.fixture(autouse=True, scope="session")
def every_model_is_saved_loaded_and_exported():
    """With LRSS_COPIES=1, after each fit of a GAM in memory. .ci/run sets it for one run."""
    fit = lrss.GAM.fit

    @functools.wraps(fit)
    def checked(model, X, *arguments, **keywords):
        fit(model, X, *arguments, **keywords)
        with warnings.catch_warnings(action="ignore"), work.counted():  # apart from a test's count
            check_copies(model, X)
        return model

    # A warning blames the first line outside lrss, which is to be the test's.
    checked.__code__ = checked.__code__.replace(co_filename=lrss.__file__)

    with patch.object(lrss.GAM, "fit", checked if os.environ.get("LRSS_COPIES") else fit):
        yield
