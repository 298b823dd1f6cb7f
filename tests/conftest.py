import contextlib

import jax
import matplotlib
import matplotlib.pyplot as plt
import pytest
from hypothesis import settings

matplotlib.use("agg")
settings.register_profile("quick", derandomize=True, deadline=None, max_examples=20, database=None)
settings.load_profile("quick")

_compilations = []
jax.monitoring.register_event_duration_secs_listener(
    lambda event, _, **info: _compilations.append(info) if "backend_compile" in event else None
)


@pytest.fixture
def compiles_nothing():
    @contextlib.contextmanager
    def check():
        _compilations.clear()
        yield
        assert not _compilations

    return check


@pytest.fixture(autouse=True)
def close_figures():
    yield
    plt.close("all")
