import os
import sys

# Two test processes share two cores, and no test opens a window.
os.environ |= {"MPLBACKEND": "Agg", "OPENBLAS_NUM_THREADS": "1", "OMP_NUM_THREADS": "1"}

import matplotlib.pyplot as plt
import pytest
from hypothesis import settings

settings.register_profile("seeded", derandomize=True, deadline=None, database=None, max_examples=25)
settings.load_profile("seeded")


@pytest.fixture(autouse=True)
def close_figures():
    yield
    plt.close("all")


@pytest.fixture(autouse=True)
def own_import_path(monkeypatch):
    """A command puts its problem's folder on the path, where it would shadow modules in later tests' workers."""
    monkeypatch.setattr(sys, "path", list(sys.path))
