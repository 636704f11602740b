import gc
import os
import shutil
import tempfile
import warnings
from pathlib import Path

import pytest
from hypothesis import HealthCheck, settings
from threadpoolctl import threadpool_limits

from skenrich import EnrichmentWarning
from skenrich.report import _page

os.environ.setdefault("MPLBACKEND", "Agg")
settings.register_profile(
    "seeded",
    derandomize=True,
    deadline=None,
    max_examples=25,
    suppress_health_check=list(HealthCheck),
)
settings.load_profile("seeded")


@pytest.fixture(autouse=True, scope="session")
def _one_thread():
    """The test workers already use every core."""
    with threadpool_limits(1):
        yield


@pytest.fixture(autouse=True, scope="session")
def _quick_collections():
    """The modules and the collected tests stay to the end, so the garbage collector can skip them."""
    gc.freeze()


@pytest.fixture
def no_figures(monkeypatch):
    """Drawing takes most of a report's time, and tests of its words do not need it."""
    monkeypatch.setattr(_page, "figure", lambda display, caption: _page.paragraph(caption))


@pytest.fixture
def no_warning():
    """Turn the package's warnings into errors."""
    with warnings.catch_warnings():
        warnings.simplefilter("error", EnrichmentWarning)
        yield


@pytest.fixture
def read_only_copy():
    """Copy a file into a folder that everyone can read and nobody can write."""
    with tempfile.TemporaryDirectory() as name:

        def copy(path):
            target = Path(shutil.copy(path, name))
            target.chmod(0o444)
            target.parent.chmod(0o555)
            return target

        yield copy
        Path(name).chmod(0o700)
